"""Forecasts against plain simulation."""

import math

import numpy as np
import pytest
import torch
from examples import ORDINARY, customers_of, network_of, score
from scipy import special

from wtyd.data.histories import Histories
from wtyd.engines.continuous.forecast import ContinuousForecaster
from wtyd.engines.options import ForecastOptions
from wtyd.engines.renewal.lifetime_purchases import lifetime_purchases
from wtyd.engines.renewal.state import ForecastState
from wtyd.model import ParetoLifetime, Weibull
from wtyd.predict.customers.newcomers import expected_frequency
from wtyd.predict.fitted import Fitted

SHAPE, SCALE, AGE = 0.8, 60.0, 140.0


def known_customer(k, rate, silence):
    """Alive for certain, with known latents."""
    one = torch.ones(1, dtype=torch.float64)
    belief = (k * one[None], math.log(rate) * one[None, None], one[None, None], one)
    theta = {"s_tau": SHAPE * one, "r_tau": SCALE * one}
    return ForecastState(Weibull(), ParetoLifetime(), theta, *belief, silence * one, AGE * one, one.long())


def simulated_waits(k, rate, silence, paths=100_000, steps=40):
    """[paths, steps] days to each later purchase, infinite once the customer has left."""
    rng, scale = np.random.default_rng(0), 1 / (rate * special.gamma(1 + 1 / k))
    gaps = scale * rng.weibull(k, (paths, steps))
    gaps[:, 0] = scale * ((silence / scale) ** k + rng.exponential(size=paths)) ** (1 / k) - silence
    waits, leaves = gaps.cumsum(1), (SCALE + AGE) * rng.pareto(SHAPE, (paths, 1))
    return np.where(waits < leaves, waits, np.inf), leaves[:, 0]


@pytest.mark.parametrize(
    ("k", "rate", "silence"), [(0.6, 0.01, 90), (1.0, 0.02, 5), (2.5, 0.03, 40), (2.5, 0.002, 10), (80, 1 / 30, 12)]
)
def test_every_answer_for_a_known_customer_matches_simulation(k, rate, silence):
    options = ForecastOptions(365.0, discount=0.2, period_ends=(100.0, 365.0))
    found = {
        name: values[0]
        for name, values in ContinuousForecaster(options).forecast(known_customer(k, rate, silence)).items()
    }
    waits, leaves = simulated_waits(k, rate, silence)
    count = (waits <= 365).sum(1)
    assert found["expected_purchases"] == pytest.approx(count.mean(), rel=0.015)
    assert found["p_active"] == pytest.approx((count > 0).mean(), abs=0.005)
    assert found["discounted_purchases"] == pytest.approx(
        (1.2 ** (-waits / 365.25) * (waits <= 365)).sum(1).mean(), 0.015
    )
    assert found["variance"] == pytest.approx(count.var(), rel=0.1)
    assert found["p_alive_at_horizon"] == pytest.approx((leaves > 365).mean(), abs=0.005)
    assert found["median_wait"] == pytest.approx(np.median(waits[np.isfinite(waits[:, 0]), 0]), rel=0.03)
    assert found["by_period"][0] == pytest.approx((waits <= 100).sum(1).mean(), rel=0.03, abs=0.01)
    assert found["by_period"].sum() == pytest.approx(found["expected_purchases"].item())
    assert [found["purchases_low"], found["purchases_high"]] == pytest.approx(np.quantile(count, [0.05, 0.95]), abs=1)


def test_a_clumpy_customer_after_a_long_silence_breaks_the_papers_bound():
    state = known_customer(0.5, 1.0, 100.0)
    state.theta["s_tau"] *= 1e-9
    found = ContinuousForecaster(ForecastOptions(100.0, renewal_theory=True)).forecast(state)
    assert found["expected_purchases"].item() == pytest.approx(87.9, rel=0.005)
    assert found["renewal_theory_purchases"].item() == pytest.approx(100)
    assert found["renewal_theory_bound"].item() == pytest.approx(6)


@pytest.mark.parametrize("parts", [(), ("renewal=gamma", "lifetime=bg"), ("renewal=lognormal", "lifetime=neural")])
def test_forecasts_and_intervals_are_calibrated_on_a_simulated_base(parts):
    network, total = network_of(*parts), np.random.default_rng(0).uniform(0, 300, 4000)
    _, whole = customers_of(network.population, total + 200)
    past = whole.until(torch.from_numpy(total))
    scores, actual = score(network, past, ForecastOptions(200.0)), whole.frequency - past.frequency
    error = actual - scores["expected_purchases"]
    assert error.sum().abs() < 3 * scores["variance"].sum().sqrt()
    assert error.square().mean() == pytest.approx(scores["variance"].mean().item(), rel=0.12)
    assert (actual > 0).double().mean() == pytest.approx(scores["p_active"].mean().item(), abs=0.02)
    assert 0.025 < (actual > scores["purchases_high"]).double().mean() < 0.055
    assert (actual < scores["purchases_low"]).double().mean() < 0.055


def test_forecasts_grow_with_the_horizon():
    network = network_of()
    counts = torch.stack(
        [score(network, ORDINARY, ForecastOptions(h))["expected_purchases"] for h in (1, 30, 365, 36500)]
    )
    assert (counts.diff(dim=0) > 0).all()


@pytest.mark.parametrize(("lifetime", "parameters"), [("pareto", {"s_tau": 3.0, "r_tau": 400.0}), ("bg", {"a": 4.0})])
def test_lifetime_purchases_match_simulation(lifetime, parameters):
    population = network_of(f"lifetime={lifetime}", **parameters).population
    simulated = customers_of(population, np.full(100_000, 1e9))[1].frequency.double().mean().item()
    found = lifetime_purchases(population)
    assert found["monte_carlo"] == pytest.approx(simulated, rel=0.02)
    assert abs(found["renewal_theory"] - simulated) < found["bound"]


def test_an_infinite_lifetime_is_reported_as_infinite():
    found = lifetime_purchases(network_of(s_tau=0.5).population)
    assert found["monte_carlo"] == found["renewal_theory"] == math.inf


def test_a_newcomers_expected_frequency_matches_simulation():
    network, spans = network_of(), [40.0, 400.0]
    simulated = [customers_of(network.population, np.full(60_000, span))[1].frequency.numpy().mean() for span in spans]
    assert expected_frequency(Fitted(network, {}), Histories.of([[], []], spans)) == pytest.approx(simulated, rel=0.04)
