"""Whole periods: how they are detected and counted, and how histories are put into them."""

import numpy as np
import pandas as pd
import pytest
import torch

from wtyd.data.histories import Histories
from wtyd.data.periods import MONTH, Periods
from wtyd.data.window import Window


def days(*dates):
    return np.array(dates, dtype="datetime64[D]").astype(float)


@pytest.mark.parametrize(
    ("frequency", "name"),
    [("B", "days"), ("W-WED", "weeks"), ("MS", "months"), ("ME", "months"), ("QE", "quarters"), ("YS", "years")],
)
def test_the_resolution_of_the_dates_is_detected(frequency, name):
    times = days(*pd.date_range("2015-01-01", periods=12, freq=frequency).delete([2, 5, 6]))
    periods = Periods.detect(times, Window(0, 0), 1.0)
    assert periods.name == name
    if name != "days":
        assert periods.index(torch.from_numpy(times)).diff().tolist() == [1, 2, 1, 3, 1, 1, 1, 1]


def test_a_few_dates_or_times_of_day_keep_the_resolution_they_were_read_at():
    assert Periods.detect(days("2020-01-01", "2020-01-08", "2020-01-15"), Window(0, 0), 1.0).name == "days"
    assert Periods.detect(np.arange(40) / 24, Window(0, 0), 1 / 24).name == "hours"
    numbered = Window(0, 0, time_unit_days=MONTH)
    periods = Periods.detect(times := np.floor(np.arange(30) * MONTH), numbered, 1.0)
    assert periods.index(torch.from_numpy(times)).tolist() == list(range(30))


def test_a_horizon_counts_the_periods_that_begin_in_it():
    months, (new_year,) = Periods(MONTH, 0, 1), days("2019-12-31")
    assert [months.within(new_year, length) for length in (182, 183, MONTH, 365.25, 0.5)] == [6, 7, 1, 12, 0]
    assert Periods().within(new_year, 365.25) == 365


def test_purchases_of_one_period_merge_and_snapping_twice_changes_nothing():
    months, (today,) = Periods(MONTH, 0, 1), days("2020-05-20")
    once = months.snap(Histories.of([[5.0, 20.0, 65.0], []], [130.0, 3.0]), today)  # 11 and 16 Jan, 5 Feb, 10 Apr
    assert (once.gaps / MONTH).tolist() == [1, 2]
    assert (once.total_time / MONTH).tolist() == [4, 0]
    twice = months.snap(once, 0.0)
    assert all(torch.equal(getattr(once, name), getattr(twice, name)) for name in ("gaps", "total_time", "now"))
