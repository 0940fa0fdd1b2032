"""When "now" is: stray late rows, segments, and observation that outlasts the orders."""

import datetime

import numpy as np
import pandas as pd
import pytest

from wtyd.data.present import memory_of, open_for_scoring
from wtyd.data.settings import LogSettings
from wtyd.data.store.prepare import open_store, prepare
from wtyd.data.window import Window
from wtyd.errors import WtydError

START = 19_000  # 2022-01-08


def log_of(per_day, customers=300):
    """`per_day` orders on each day from START."""
    days = START + np.repeat(np.arange(len(per_day)), per_day)
    ids = np.random.default_rng(0).integers(1, customers + 1, days.size)
    return pd.DataFrame({"customer_id": ids, "date": days.astype("datetime64[D]")})


def end_of(log, record=None, as_of=None, **settings):
    with open_for_scoring(log, LogSettings(**settings), record or {}, as_of) as (store, window):
        return window.cutoff - START, " ".join(store.warnings)


STEADY = [8] * 400


@pytest.mark.parametrize(
    "tail",
    [[0] * 330 + [1], [0] * 20 + [1], [0] * 200 + [25], ([0] * 11 + [1]) * 25, [0] * 60 + [1] + [0] * 3000 + [1]],
)
def test_stray_late_rows_do_not_move_now(tail):
    log = log_of(STEADY + tail)
    end, said = end_of(log)
    assert end == 399 and f"Left out {sum(tail)} row" in said and "taken to end on 2023-02-11" in said
    assert end_of(log, rules_off="stray_dates")[0] == 399 + len(tail)


@pytest.mark.parametrize(
    "per_day",
    [
        np.random.default_rng(1).poisson(60 * np.exp(-np.arange(600) / 90)),
        [60] * 90 + [4] * 400,
        STEADY + [0] * 21 + [8, 8],
        ([30] * 120 + [0] * 245) * 2 + [2],
        ([200] + [0] * 29) * 60 + [200],
    ],
    ids=["decline", "cohort", "holiday", "season", "monthly"],
)
def test_real_lulls_are_not_strays(per_day):
    log = log_of(per_day)
    assert end_of(log, {"cutoff": START + 100, "customers": 200}) == (np.flatnonzero(per_day)[-1], "")


def test_thin_last_days_are_not_taken_with_the_strays():
    assert end_of(log_of([*STEADY, 1, 0, 0, 1, *[0] * 330, 1]))[0] == 403


def test_a_store_from_elsewhere_stays_whole_but_ends_before_its_strays():
    histories = log_of(STEADY + [0] * 330 + [1]).drop_duplicates().groupby("customer_id").agg(dates=("date", list))
    end, said = end_of(histories.reset_index())
    assert end == 399 and "jumps from 2023-02-11" in said


def test_a_segment_is_not_silently_scored_as_of_its_last_order():
    log = log_of(STEADY)
    last = log.groupby("customer_id").date.transform("max")
    lapsed, record = log[last < "2022-12-01"], {"cutoff": START + 399, "customers": 300}
    for trained, doubt in (
        (record, "before the model's own cutoff, 2023-02-11"),
        ({"cutoff": START + 399}, "before the model's own cutoff"),
        (record | {"cutoff": START + 250}, "looks like a segment"),
    ):
        said = end_of(lapsed, trained)[1]
        assert doubt in said and str(lapsed.date.max().date()) in said and "--as-of" in said
        assert end_of(log, trained) == (399, "")
    assert "too few purchases" in end_of(log[-3:], {"cutoff": START - 50})[1]
    assert end_of(lapsed, record, rules_off="segments")[1] == ""
    assert end_of(lapsed, record, observed_until="2023-02-11") == (399, "")
    assert end_of(lapsed, record, "2023-02-11")[0] == 399


def test_today():
    today = (datetime.date.today() - datetime.date(1970, 1, 1)).days - START
    assert end_of(log_of([3] * 9), as_of="today")[0] == end_of(log_of([3] * 9), observed_until="Today")[0] == today


def test_observation_may_end_long_after_the_last_order(tmp_path):
    log, plain = log_of(STEADY), LogSettings()
    with open_store(log, plain) as store, pytest.raises(WtydError, match=r"data\.observed_until"):
        Window.of(store, plain, "2023-06-30")
    store = prepare(log, tmp_path / "store", LogSettings(observed_until="2024-01-08"))
    assert Window.of(store, plain, "2023-06-30") == Window(START + 538, START + 730)
    assert end_of(tmp_path / "store") == (730, "")


def test_the_end_of_one_log_is_not_carried_to_the_next():
    trained = {"path": None, "observed_until": "2024-01-08", "date_order": "dmy"}
    assert LogSettings.from_config(trained).observed_until == "2024-01-08"
    assert LogSettings.from_config(trained, {}) == LogSettings(date_order="dmy")


@pytest.mark.parametrize("silence", [352, 170])
def test_the_start_of_a_second_season_is_kept(silence):
    end, said = end_of(log_of([30] * 14 + [0] * silence + [6]))
    assert end == 14 + silence and "If they are mistyped" in said


def test_a_log_of_only_the_latest_orders_gets_a_warning():
    log = log_of(STEADY, customers=900)
    with open_store(log, LogSettings()) as store:
        record = {"cutoff": START + 399, "reading": memory_of(store, Window.of(store, LogSettings()))}
    is_new = log.groupby("customer_id").date.transform("min") >= "2022-12-01"
    assert "cut short: the log starts on 2023-01-12" in end_of(log[log.date >= "2023-01-12"], record)[1]
    for whole_histories in (log, log[is_new]):
        assert "cut short" not in end_of(whole_histories, record)[1]


def test_a_date_with_a_zone_is_read_on_the_logs_clock():
    log = log_of([3] * 9)
    evening = pd.Timestamp("2022-01-12 22:00", tz="America/Denver")
    zoned = log.assign(date=log.date.dt.tz_localize("America/Denver"))
    assert end_of(log, as_of=evening)[0] == end_of(zoned, as_of=evening.tz_convert("UTC"))[0] == 4
