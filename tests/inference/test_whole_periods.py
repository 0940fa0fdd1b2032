"""The whole-period model and its additions against brute force, closed forms and its own simulator."""

import runpy

import numpy as np
import pytest
import torch
from examples import ROOT, in_whole_days, network_of, score, theta_of

from wtyd.data.histories import Histories
from wtyd.engines.choice import engine_for
from wtyd.engines.options import ForecastOptions
from wtyd.model.simulation import draw_latents, draw_purchases
from wtyd.model.structure import EventCalendar

reference_for = runpy.run_path(str(ROOT / "benchmarks" / "reference.py"))["reference_for"]
TODAY, HORIZON = 1000, 120
GAPS = [[], [], [20.0], [41.0, 35.0, 52.0], [9.0, 30.0, 2.0, 14.0, 25.0], [7.0, 8.0, 6.0, 7.0] * 8, [1.0, 2.0] * 6]
MIXED = Histories.of(GAPS, [0, 200, 120, 190, 160, 236, 22])


def extended(*additions, parts=(), cycles=(), **parameters):
    sales = (
        EventCalendar(("sale",), (("sale", 950, 960, 1), ("sale", 1010, 1024, 1))) if "season" in additions else None
    )
    network = in_whole_days(
        network_of(*parts, **parameters), *additions, today=TODAY, calendar=sales, billing_cycles=cycles
    )
    population = network.population
    if population.clock.events:
        population.clock.events.values.data.fill_(0.6)
    return network


@pytest.mark.parametrize("additions", [(), ("lapses", "season", "anniversary")])
def test_tables_and_adaptive_quadrature_both_match_brute_force(additions, monkeypatch):
    network = extended(*additions, s_lambda=1.2, r_lambda=30.0)
    tabulated = score(network, MIXED, ForecastOptions(HORIZON))
    monkeypatch.setattr("wtyd.engines.periodic.engine.can_share", lambda _: False)
    adaptive = score(network, MIXED, ForecastOptions(HORIZON))
    reference = reference_for(network.population, 0, TODAY + HORIZON + 1)
    for i, gaps in enumerate(GAPS):
        bought = (TODAY - MIXED.total_time[i].item() + np.cumsum([0, *gaps])).astype(int).tolist()
        exact = reference.answers(bought, TODAY, HORIZON, draws=10_000, size=48)
        for found in (tabulated, adaptive):
            assert found["log_likelihood"][i] == pytest.approx(exact["log_likelihood"], abs=0.02)
            assert found["p_alive"][i] == pytest.approx(exact["p_alive"], abs=0.002)
            assert found["p_active"][i] == pytest.approx(exact["p_active"], abs=0.015)
            assert (
                abs(found["expected_purchases"][i] - exact["expected_purchases"])
                < 0.02 + 0.03 * exact["expected_purchases"]
            )
            assert found["purchases_high"][i] == pytest.approx(exact["purchases_high"], abs=1, rel=0.1)


def test_a_weekly_shopper_with_lapses_has_both_peaks_counted():
    network = extended("lapses", s_lambda=0.7, r_lambda=20.0, s_k=0.5, r_k=0.08)
    network.population.components["lapses"].values.data.copy_(torch.tensor([-0.5, 0.0, 0.75, -0.7]))
    gaps = [[42.0, 21.0, 28.0, 14.0, 28.0] + [7.0] * 13, [120.0] + [7.0] * 5, [21.0] + [7.0, 14.0] * 8]
    histories = Histories.of(gaps, [sum(each) + 30 for each in gaps])
    found, reference = score(network, histories, ForecastOptions(HORIZON)), reference_for(network.population, 0, 1200)
    for i, own in enumerate(gaps):
        bought = (TODAY - 30 - sum(own) + np.cumsum([0, *own])).astype(int).tolist()
        exact = reference.answers(bought, TODAY, HORIZON, draws=100, size=64)["log_likelihood"]
        assert found["log_likelihood"][i] == pytest.approx(exact, abs=0.1)
    np.testing.assert_allclose(engine_for(network).log_likelihood(histories), found["log_likelihood"], atol=1e-3)
    assert (found["rate"] < 0.2).all()


def test_a_poisson_buyer_has_geometric_gaps():
    law = extended(parts=["renewal=exponential"]).population.period_law(*torch.tensor([1, np.log(0.3)]).double())
    gaps = torch.arange(1.0, 30).double()
    chance = law.log_between(gaps - 0.5, torch.ones(()).double()) - law.log_survival(torch.tensor(0.5).double())
    np.testing.assert_allclose(chance.exp(), -np.expm1(-0.3) * np.exp(-0.3 * (gaps.numpy() - 1)))
    assert law.pace(torch.ones(1).double()).item() == pytest.approx(-np.expm1(-0.3), rel=0.003)


@pytest.mark.parametrize("lifetime", ["pareto", "mbg"])
def test_a_newcomers_forecast_matches_the_simulator(lifetime):
    network, rng, count = extended("lapses", "season", parts=[f"lifetime={lifetime}"]), np.random.default_rng(0), 40_000
    latents = draw_latents(network.population, theta_of(network.population, count), rng)
    who, day = draw_purchases(
        network.population, latents, torch.full((count,), float(TODAY)).double(), TODAY + 301, rng
    )
    made = np.bincount(who) - 1
    found = score(network, Histories.newborn(torch.zeros(1, 0).double()), ForecastOptions(300, period_ends=(30, 300)))
    assert found["expected_purchases"].item() == pytest.approx(made.mean(), rel=0.03)
    assert found["variance"].item() == pytest.approx(made.var(), rel=0.08)
    assert found["p_active"].item() == pytest.approx((made > 0).mean(), abs=0.01)
    assert found["by_period"][0, 0].item() == pytest.approx(
        ((day > TODAY) & (day <= TODAY + 30)).sum() / count, rel=0.06
    )


def test_a_daily_buyer_is_never_forecast_more_days_than_there_are():
    network = extended("season", s_lambda=0.5, r_lambda=2.0, r_tau=1e6)
    found = score(network, Histories.of([[1.0] * 300], [300]), ForecastOptions(365.25))
    assert 340 < found["expected_purchases"] <= 365
    assert found["purchases_high"] <= 365


def test_a_customers_numbers_do_not_depend_on_who_else_is_scored():
    network = extended("lapses", "season")
    together = score(network, MIXED, ForecastOptions(HORIZON))
    for i in (1, 3, 5):
        alone = score(extended("lapses", "season"), MIXED[torch.tensor([i])], ForecastOptions(HORIZON))
        for name, values in alone.items():
            np.testing.assert_allclose(values[0], together[name][i], rtol=1e-4, atol=1e-9, err_msg=name)


def test_subscribers_keep_the_calendars_time_and_no_one_else_does():
    gaps = [[31.0, 28.0, 31.0], [30.0], [31.0, 61.0, 30.0, 31.0], [31.0, 12.0, 50.0], [7.0, 7.0, 7.0], []]
    histories, billed = Histories.of(gaps, [100, 45, 190, 100, 25, 40]), torch.arange(6) < 3
    network, options = extended("lapses", "season"), ForecastOptions(HORIZON)
    steady, seasonal = score(extended("lapses"), histories, options), score(network, histories, options)
    network = extended("lapses", "season", cycles=((28, 31),))
    found = score(network, histories, options)
    for name in ("log_likelihood", "p_alive", "expected_purchases"):
        np.testing.assert_allclose(found[name], steady[name].where(billed, seasonal[name]), rtol=2e-3)
    assert (abs(steady["expected_purchases"] / seasonal["expected_purchases"] - 1)[billed] > 0.05).all()
    np.testing.assert_allclose(
        engine_for(network).log_likelihood(histories), found["log_likelihood"], atol=0.02
    )  # all at once


def test_forecasts_grow_with_the_horizon_from_under_a_period_to_beyond_the_tables():
    network = extended("lapses")
    counts = torch.stack(
        [
            score(network, MIXED[torch.tensor([0, 3])], ForecastOptions(days))["expected_purchases"]
            for days in (0.4, 1, 900, 9000)
        ]
    )
    assert not counts[0].any()
    assert (counts.diff(dim=0) > 0).all()
    assert (counts[3] < 2 * counts[2]).all()
