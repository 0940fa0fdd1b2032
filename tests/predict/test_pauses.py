"""P(alive) where a pause can last so long that it is as good as leaving."""

import runpy

import numpy as np
import pytest
import torch
from examples import ROOT, in_whole_days, network_of, score
from scipy.special import softmax

from wtyd.data.histories import Histories
from wtyd.engines.choice import engine_for
from wtyd.engines.options import ForecastOptions
from wtyd.predict.customers.scoring import p_alive
from wtyd.predict.fitted import Fitted

reference_for = runpy.run_path(str(ROOT / "benchmarks" / "reference.py"))["reference_for"]
TODAY, LONGEST_PAUSE = 1000, 730
GAPS, SILENCES = [[], [], [20.0, 35.0], [30.0, 25.0, 41.0, 28.0]], [0, 400, 15, 500]
HISTORIES = Histories.of(GAPS, [sum(gaps) + silence for gaps, silence in zip(GAPS, SILENCES, strict=True)])


def with_long_lapses(*others, longest_pause=LONGEST_PAUSE):
    """Hardly anyone leaves, but a third of the gaps are lapses of several years."""
    network = in_whole_days(network_of(r_tau=2e4), "lapses", *others, today=TODAY, longest_pause=longest_pause)
    level = np.log(1700 / network.population.structure.typical_gap)
    network.population.components["lapses"].values.data.copy_(torch.tensor([-0.7, level, 0.2, 0.0]))
    return network


@pytest.mark.parametrize("on_shared_grids", [True, False])
def test_p_alive_leaves_out_the_lapses_with_over_two_years_to_run(on_shared_grids, monkeypatch):
    monkeypatch.setattr("wtyd.engines.periodic.engine.can_share", lambda _: on_shared_grids)
    network = with_long_lapses()
    found, reference = score(network, HISTORIES, ForecastOptions(365)), reference_for(network.population, 0, TODAY)
    log_k, log_rate = np.linspace(-3, 3, 60)[:, None], np.linspace(-9, 0, 200)
    habit, lapse = reference.parts(np.exp(log_k), np.exp(log_rate))
    for row, (gaps, silence) in enumerate(zip(GAPS, SILENCES, strict=True)):
        bought = (TODAY - silence - sum(gaps) + np.cumsum([0, *gaps])).astype(int).tolist()
        total, alive = reference.joint(bought, TODAY, log_k, log_rate)
        age = silence + 0.5
        reached = sum(weight * np.exp(log_survival(age)) for weight, log_survival, _ in (habit, lapse))
        paused = lapse[0] * np.exp(lapse[1](age + LONGEST_PAUSE)) / reached
        expected = (softmax(total) * np.exp(alive - total) * (1 - paused)).sum()
        assert found["p_alive"][row] == pytest.approx(expected, abs=0.005)
    assert found["p_alive"][3] < 0.4 < 0.8 < found["p_not_left"][3]


@pytest.mark.parametrize("others", [(), ("schedules",)])
def test_every_route_gives_that_p_alive(others):
    network = with_long_lapses(*others)
    found = score(network, HISTORIES, ForecastOptions(365))
    np.testing.assert_allclose(p_alive(Fitted(network, {}), HISTORIES), found["p_alive"], atol=1e-4)
    with torch.no_grad():
        drawn = engine_for(network).sample_posterior(HISTORIES, 2000, np.random.default_rng(0))
    np.testing.assert_allclose(drawn["alive"].double().mean(1), found["p_alive"], atol=0.02)
    np.testing.assert_allclose(drawn["rate"].mean(1), found["rate"], rtol=0.05)


def test_it_changes_no_forecast_and_stays_above_the_other_chances_at_every_horizon():
    year, decade = (score(with_long_lapses(), HISTORIES, ForecastOptions(days)) for days in (365, 3650))
    unlimited = score(with_long_lapses(longest_pause=None), HISTORIES, ForecastOptions(365))
    for name in ("expected_purchases", "p_active"):
        np.testing.assert_allclose(year[name], unlimited[name])
    np.testing.assert_allclose(year["p_alive"], decade["p_alive"])
    for scores in (year, decade):
        assert (scores["p_active"].maximum(scores["p_alive_at_horizon"]) <= scores["p_alive"]).all()
