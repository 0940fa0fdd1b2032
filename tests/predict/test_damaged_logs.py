"""A hole in the log, a freak order or an event's units must not rule the forecast, and the first two are named."""

import warnings

import numpy as np
import pandas as pd
import pytest
from examples import CUTOFF, QUICK

import wtyd
from wtyd.data.holes import DailyPurchases
from wtyd.data.window import Window

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
PLAIN = (*QUICK, "lapses=false", "season=false", "anniversary=false", "correction=false")
NOVEMBER = "no purchases from 2020-11-01 to 2020-11-30"
DAYS = pd.date_range("2019-01-01", "2021-06-30")


def holes_in(pace, days=DAYS, customers=1000):
    counts = np.random.default_rng(0).poisson(pace * np.ones(len(days)))
    window = Window(0, 0)
    found = DailyPurchases((days[0] - pd.Timestamp(0)).days, counts, window, customers).holes()
    return [(window.show(hole.first), window.show(hole.last)) for hole in found]


@pytest.mark.parametrize(
    "pace",
    [
        50 * (DAYS.day_of_week < 5),
        50 * ~((DAYS.month == 8) & (DAYS.day < 22)),
        50 * (DAYS.month > 4),
        500 * (DAYS.day < 4),
        500 * (DAYS.day == 1),
        300 * (DAYS.day_of_week == 0),
        0.1,
        200 * np.exp(-np.arange(len(DAYS)) / 80),
    ],
    ids=["weekends", "each August", "each winter", "billing days", "by month", "by week", "tiny", "dying"],
)
def test_a_logs_own_rhythm_is_no_hole(pace):
    assert holes_in(pace) == []


def test_a_few_purchases_or_a_few_customers_show_no_hole():
    assert holes_in(5 * DAYS.isin(DAYS[[0, 301, 640, -1]])) == []
    assert holes_in(3 * (DAYS.to_period("M") != "2021-04"), customers=3) == []


def test_a_first_christmas_is_expected_again():
    days = pd.date_range("2019-06-01", "2020-02-15")
    assert holes_in(50 * ((days < "2019-12-21") | (days > "2020-01-05")), days) == []


@pytest.mark.parametrize(("pace", "left"), [(50, 0), (200, 0.03), (500 * (DAYS.day == 1), 0)])
def test_a_missing_month_is_found_by_its_dates(pace, left):
    april = (DAYS >= "2021-04-01") & (DAYS <= "2021-04-30")
    assert holes_in(pace * np.where(april, left, 1)) == [("2021-04-01", "2021-04-30")]


@pytest.fixture(scope="module")
def whole(orders):
    return orders[orders.date <= CUTOFF]


@pytest.fixture(scope="module")
def holed(whole):
    return whole[~whole.date.between("2020-11-01", "2020-11-30")]


def total(model, log, of="purchases", **options):
    return model.forecast(log, "181d", CUTOFF, by="total", **options)[of].item()


def test_training_on_a_log_with_a_hole(model, whole, holed, tmp_path):
    with pytest.warns(wtyd.WtydWarning, match=NOVEMBER):
        wtyd.fit(holed, *PLAIN).save(tmp_path / "model.safetensors")
    mended = wtyd.load(tmp_path / "model.safetensors")
    assert total(mended, holed) == pytest.approx(total(model, whole), rel=0.1)
    few = holed[holed.customer_id < 30]  # too few to show the hole
    scores = mended.predict(holed, as_of=CUTOFF).query("customer_id < 30").p_alive
    assert mended.predict(few, as_of=CUTOFF).p_alive.to_numpy() == pytest.approx(scores.to_numpy(), abs=1e-3)
    with warnings.catch_warnings(action="error"):  # once the rows are back, the hole is forgotten
        assert total(mended, whole) == pytest.approx(total(model, whole), rel=0.1)


def test_scoring_a_log_with_a_hole(model, orders, whole, holed):
    with pytest.warns(wtyd.WtydWarning, match=f"{NOVEMBER}.* do not count as customers' silence"):
        assert total(model, holed) == pytest.approx(total(model, whole), rel=0.1)
    arrivals = [total(model, log, "new_customers", new_customers=True) for log in (holed, whole)]
    assert arrivals[0] == pytest.approx(arrivals[1], rel=0.15)
    with pytest.warns(wtyd.WtydWarning, match=f"{NOVEMBER}.* too high beside the holdout"):
        model.evaluate(holed, "2020-09-30")
    with pytest.warns(wtyd.WtydWarning, match=f"{NOVEMBER}.* just before the forecast starts"):
        model.predict(holed, as_of="2020-11-30")


def test_a_model_in_continuous_time_warns_of_a_hole(holed):
    with pytest.warns(wtyd.WtydWarning, match=f"{NOVEMBER}.* may be far too low"):
        wtyd.fit(holed, *QUICK, "experiment=pareto_nbd", "parameter_intervals.method=none")


@pytest.mark.parametrize("place", [0, -1], ids=["first order", "latest order"])
def test_a_freak_order_is_named_and_does_not_rule_the_value(model, whole, place):
    whole = whole.drop_duplicates(["customer_id", "date"])
    customer = whole.groupby("customer_id").size().loc[lambda sizes: sizes == 3].index[-1]
    row = whole.index[whole.customer_id == customer][place]
    log = whole.assign(amount=whole.amount.mask(whole.index == row, 168_470.0))
    with pytest.warns(wtyd.WtydWarning, match=f"168,470.00 on {whole.date[row]:%Y-%m-%d}"):
        spend = model.predict(log).set_index("customer_id").expected_spend
    assert spend[customer] < 1.5 * model.predict(whole).set_index("customer_id").expected_spend[customer]


def test_a_freak_order_stays_out_of_the_model_file(whole, tmp_path):
    log = whole.assign(amount=whole.amount.mask(whole.index == whole.index[0], 168_470.0))
    with pytest.warns(wtyd.WtydWarning, match="168,470.00"):
        wtyd.fit(log, *QUICK, "experiment=pareto_nbd").save(tmp_path / "model")
    assert b"168,470" not in (tmp_path / "model").read_bytes()


def test_a_customer_who_always_buys_big_keeps_their_value(model, whole):
    customer = whole.customer_id.value_counts().index[0]
    log = whole.assign(amount=whole.amount.mask(whole.customer_id == customer, 50_000.0))
    with warnings.catch_warnings(action="error"):
        assert model.predict(log).set_index("customer_id").expected_spend[customer] > 40_000


def test_an_events_units_do_not_matter(whole):
    in_sale = whole.date.dt.month == 6
    log = pd.concat([whole, whole[in_sale].assign(date=whole.date + pd.Timedelta(days=1))]).query(
        "customer_id % 3 == 0"
    )
    sales = pd.DataFrame({"start": [f"{year}-06-01" for year in (2019, 2020, 2021)], "event": "sale"})
    sales["end"] = sales.start.str.replace("06-01", "06-30")
    one, budget = (wtyd.fit(log, *PLAIN, calendar=sales.assign(value=value)) for value in (1, 5000))
    assert one.effects().factor.item() > 1.2
    assert budget.effects().factor.item() ** 5000 == pytest.approx(one.effects().factor.item(), rel=1e-3)
    assert "at a value of 5,000" in budget.effects().sentence.item()
    assert total(budget, log) == pytest.approx(total(one, log), rel=1e-3)
