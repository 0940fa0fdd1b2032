"""The season and the events, against closed forms."""

import runpy

import numpy as np
import pytest
import torch
from examples import ROOT, in_whole_days, network_of, score
from scipy.special import logsumexp

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.model.clock import KNOTS, Season
from wtyd.model.structure import EventCalendar

reference_for = runpy.run_path(str(ROOT / "benchmarks" / "reference.py"))["reference_for"]


def test_a_season_has_a_mean_speed_of_one_whatever_its_values():
    season = Season()
    season.values.data.copy_(torch.from_numpy(np.random.default_rng(0).normal(0.5, 0.8, KNOTS)))
    four_years = torch.arange(18262, 18262 + 1461, dtype=torch.float64) + 0.5
    assert season(four_years).exp().mean().item() == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("speed", [0.3, 3.0])
def test_a_busier_period_merges_more_of_a_poisson_buyers_purchases(speed):
    # Everyone buys at one rate and never leaves, so each day has a purchase with the chance 1 - exp(-rate * speed).
    rate, today, horizon = 0.4, 1000, 60
    network = network_of("renewal=exponential", s_lambda=1000.0, r_lambda=1000 / rate, r_tau=1e9)
    sale = EventCalendar(("sale",), (("sale", today + 1, today + horizon, 1),))
    network = in_whole_days(network, today=today, calendar=sale)
    network.population.clock.events.values.data.fill_(np.log(speed))
    found = score(network, Histories.of([[3.0]], [4.0]), ForecastOptions(horizon))["expected_purchases"].item()
    assert found == pytest.approx(-horizon * np.expm1(-rate * speed), rel=0.03)


@pytest.mark.parametrize(("largest_k", "tolerance"), [(12.0, 0.03), (36.0, 0.05), (None, 0.1)])
def test_a_daily_buyer_in_a_sale_has_the_likelihood_of_the_reference(largest_k, tolerance):
    # A habit that is fast and sharp all but never outlasts half a day of the sale, so each gap's chance is a ratio of
    # two numbers that are far too small for a float.
    today, gaps = 1000, [1.0] * 6
    network = network_of(s_lambda=1.0, r_lambda=0.5, s_k=0.5, r_k=0.012)
    sale = EventCalendar(("sale",), (("sale", today - 7, today - 4, 1),))
    network = in_whole_days(network, today=today, calendar=sale, largest_k=largest_k)
    network.population.clock.events.values.data.fill_(np.log(4.3))
    found = score(network, Histories.of([gaps], [7.0]), ForecastOptions(10))
    log_k, log_rate = np.arange(-8, 7.5, 0.05), np.arange(-6, 4, 0.004)
    reference = reference_for(network.population, 0, today)
    total, alive = map(logsumexp, reference.joint(list(range(today - 7, today)), today, log_k[:, None], log_rate))
    assert found["log_likelihood"].item() == pytest.approx(total + np.log(0.05 * 0.004), abs=tolerance)
    assert found["p_alive"].item() == pytest.approx(np.exp(alive - total), abs=tolerance)
