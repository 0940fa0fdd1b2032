"""The season and the events, against closed forms."""

import numpy as np
import pytest
import torch
from examples import in_whole_days, network_of, score

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.model.clock import KNOTS, Season
from wtyd.model.structure import EventCalendar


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
