"""New customers, forecast from made-up logs whose future is known, or read from a plan."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from wtyd import WtydError
from wtyd.data.customers import Customers
from wtyd.data.tables.plan import read_plan
from wtyd.data.window import Window
from wtyd.predict.business import acquisition

DAYS = np.arange(1460)
NEW_YEAR = Window(20088.0, 20088.0)  # 2024-12-31


def seen(who, times, cutoff):
    log = pd.DataFrame({"who": who, "time": times}).query("0 <= time <= @cutoff").drop_duplicates()
    counts, times = log.groupby("who").size(), log.sort_values(["who", "time"]).time
    return Customers(Window(cutoff, cutoff), None, counts.to_numpy(), times.to_numpy(float), None, pa.table({}))


def forecast(customers, edges):
    found = acquisition.forecast_acquisitions(acquisition.first_purchases(customers), customers, edges[-1])
    return *found.between(np.array(edges)), found.warnings


def arriving(pace, cutoff=1094, dated=lambda days: days):
    first = dated(np.repeat(DAYS, np.random.default_rng(0).poisson(pace)))
    return seen(np.arange(len(first)), first, cutoff)


@pytest.mark.parametrize(
    "pace",
    [20 + 0 * DAYS, DAYS / 30, 10 * 1.5 ** (DAYS / 365), 20 * np.exp(0.6 * np.cos(2 * np.pi * DAYS / 365.25))],
    ids=["steady", "from nothing", "compound", "seasonal"],
)
def test_level_trend_and_season_are_carried_on(pace):
    expected, draws, warnings = forecast(arriving(pace), [0, 91, 182, 273, 365])
    truth = np.add.reduceat(pace[1095:], [0, 91, 182, 273])
    assert expected.sum() == pytest.approx(truth.sum(), rel=0.05)
    assert expected == pytest.approx(truth, rel=0.1)
    low, high = np.quantile(draws.sum(1), [0.05, 0.95])
    assert 0.8 * truth.sum() < low < truth.sum() < high < 1.2 * truth.sum()
    assert not warnings


@pytest.mark.parametrize("unit", ["W", "M", "Y"])
def test_a_log_dated_by_week_month_or_year(unit):
    def dated(days):
        return days.astype("datetime64[D]").astype(f"datetime64[{unit}]").astype("datetime64[D]").astype(int)

    customers = arriving(20 + 0 * DAYS, int(dated(DAYS[[1080]])[0]), dated)
    assert forecast(customers, [0, 365])[0] == pytest.approx([20 * 365], rel=0.05)


def test_a_few_customers_a_week_and_a_horizon_of_decades():
    expected, _, _ = forecast(arriving(0.5 + 0 * DAYS), 365.25 * np.array([0, 1, 10, 11, 20, 21]))
    assert expected[0] == pytest.approx(0.5 * 365, rel=0.15)
    assert expected[2] == pytest.approx(expected[4])


def test_long_standing_customers_are_not_a_wave_of_new_ones():
    rng = np.random.default_rng(0)
    born = rng.uniform(-3000, 730, 40_000)
    life = rng.exponential(700, len(born))
    who = np.repeat(np.arange(len(born)), rng.poisson(life * rng.gamma(1, 1 / 90, len(born))))
    times = np.floor(born[who] + life[who] * rng.random(len(who)))
    first = seen(who, times, 729).first_time
    came = (first > 364).sum()
    assert (first <= 364).sum() > 2 * came
    assert forecast(seen(who, times, 364), [0, 365])[0] == pytest.approx([came], rel=0.15)


def test_a_closed_cohort_gains_no_one_and_a_short_log_says_so():
    who = np.tile(np.arange(900), 2)
    cohort = seen(who, who // 10 + np.repeat([0, 200], 900), 400)
    expected, _, (warning,) = forecast(cohort, [0, 365])
    assert (expected, "closed cohort" in warning) == (0, True)
    expected, _, (warning,) = forecast(arriving(20 + 0 * DAYS, 40), [0, 30])
    assert (expected[0], "too few to tell a season" in warning) == (pytest.approx(600, rel=0.1), True)


def test_a_streamed_base_keeps_every_arrival_and_an_even_sample(monkeypatch):
    monkeypatch.setattr(acquisition, "SAMPLE", 100)
    base, arrivals = seen(np.arange(777), np.arange(777), 800), acquisition.Arrivals()
    list(arrivals.watch(base[np.arange(777) // 97 == block] for block in range(9)))
    assert arrivals.daily.sum() == 777
    assert arrivals.sample.times.tolist() == list(range(0, 777, 8))


@pytest.mark.parametrize(
    "text",
    [
        "month,new_customers\n2025-01,310\n2025-02,560\n2025-03,0\n",
        "Date;New customers\n2025-03-01;0\n2025-01-01;310\n2025-02-01;560\n\n",
        "\ufeffend,days,new_customers\n2025-01-31,31,310\n2025-02-28,28,560\n2025-03-31,31,0\n",
        "when,count\n2024-12-31,5\n2025-01-31,310\n2025-02-28,560\n2025-03-31,0\n",
        "start,end,signups\n2024-12-01,2025-01-31,620\n2025-02-01,2025-02-28,560\n2025-03-01,2025-12-31,0\n",
    ],
    ids=["months", "starts", "a forecast's own rows", "month ends", "starts and ends"],
)
def test_plans_as_people_write_them(text, tmp_path):
    (tmp_path / "plan.csv").write_text(text, encoding="utf-8")
    plan = read_plan(tmp_path / "plan.csv", NEW_YEAR, 365.25 / 4)
    assert plan.between(np.array([0, 1, 31, 32, 59, 91]))[0] == pytest.approx([10, 300, 20, 540, 0])


def test_plans_from_python_workbooks_and_plain_numbers(tmp_path):
    frame = pd.DataFrame({"date": pd.date_range("2025", periods=4, freq="QS"), "new_customers": [90, 91, 92, 92]})
    frame.to_excel(tmp_path / "plan.xlsx", index=False)
    frame.to_parquet(tmp_path / "plan.parquet")
    quarters = frame.set_index("date").to_period("Q")
    for plan in (frame, quarters, quarters.new_customers, {2025: 365}, *tmp_path.iterdir(), pa.table(frame)):
        assert read_plan(plan, NEW_YEAR, 365.25).between(np.array([0, 100, 365.25]))[0] == pytest.approx([100, 265])
    weeks = read_plan({10: 7, 11: 14}, Window(70.0, 70.0, time_unit_days=7), 14)
    assert weeks.between(np.array([0, 7, 8]))[0] == pytest.approx([7, 2])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2025-01,5\n2025-02,5", "too short: it ends on 2025-02-28, and the forecast on 2025-03-31.* 59d"),
        ("2024,5", "too short.*Add rows.$"),
        ("2025-02,5\n2025-03,5", "starts on 2025-02-01, but the forecast on 2025-01-01"),
        ("2025-01,5\n2025-03,5", "skips the period after 2025-01-31"),
        ("2025Q1,5\n2025-02,5", "overlap"),
        ("2025-01-01,5\n2025-01-01,5", "repeat"),
        ("2025Q1,-5", "has -5 as new_customers for 2025Q1"),
        ("2025Q1,many", "has many as"),
        ("2025Q1,inf", "has inf as"),
        ("2025Q1,", "has nothing as"),
        ("2025Q1,1,200", "Cannot read the plan"),
        ("01/02/2025,5", "has 01/02/2025 for a date"),
        ("2025-13,5", "has 2025-13 for a date"),
        ("2025-01-01,5", "how long it lasts"),
        ("", "has 0 rows"),
    ],
)
def test_a_bad_plan_gets_one_line(rows, message, tmp_path):
    (tmp_path / "plan.csv").write_text(f"date,new_customers\n{rows}\n")
    with pytest.raises(WtydError, match=message) as error:
        read_plan(tmp_path / "plan.csv", NEW_YEAR, 90)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("name", ["plan.csv", "plan.parquet", "plan.xlsx"])
def test_a_file_that_is_no_plan(name, tmp_path):
    with pytest.raises(WtydError, match="no plan at"):
        read_plan(tmp_path / name, NEW_YEAR, 90)
    (tmp_path / name).write_bytes(bytes(range(128, 256)))
    with pytest.raises(WtydError, match="Cannot read the plan"):
        read_plan(tmp_path / name, NEW_YEAR, 90)
