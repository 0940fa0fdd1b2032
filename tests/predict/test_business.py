"""The whole business's forecast, against what a simulated shop went on to do."""

import numpy as np
import pandas as pd
import pytest
from examples import CUTOFF, QUICK

import wtyd

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning", "error::RuntimeWarning")
ADDED = ["purchases", "revenue", "new_customers", "total_purchases", "total_revenue"]


@pytest.fixture(scope="module")
def small(orders):
    few = orders[orders.customer_id % 3 == 0]
    channel = pd.Series(["web", "store", None, "web"]).take(few.customer_id % 4).to_numpy()
    return few.assign(channel=channel, age=few.customer_id % 50)


@pytest.fixture(scope="module")
def quarters(model, small):
    return model.forecast(small, "365d", CUTOFF, by="quarter", new_customers=True)


def test_a_growing_shop_is_forecast_within_five_percent(model):
    orders = wtyd.simulate(40_000, length="12y", seed=2)
    first = orders.groupby("customer_id").date.min().nsmallest(10_000)
    days = np.floor(1096 * np.sqrt(np.random.default_rng(0).random(len(first))))
    orders["date"] += orders.customer_id.map(pd.Timestamp("2019-01-01") + pd.to_timedelta(days, "D") - first)
    orders = orders[orders.date < "2022"]
    found = model.forecast(orders, "365d", CUTOFF, by="total", new_customers=True).iloc[0]
    later = orders[orders.date > CUTOFF]
    came = [(days > 730).sum(), len(later.drop_duplicates(["customer_id", "date"])), later.amount.sum()]
    for name, actual in zip(ADDED[2:], came, strict=True):
        assert found[name] == pytest.approx(actual, rel=0.05)
        assert found[f"{name}_low"] < actual < found[f"{name}_high"]


def test_the_known_customers_columns_stay_and_the_future_has_no_say(model, small, quarters):
    known = model.forecast(small, "365d", CUTOFF, by="quarter")
    assert list(known.end.astype(str)) == ["2021-03-31", "2021-06-30", "2021-09-30", "2021-12-31"]
    pd.testing.assert_frame_equal(quarters[known.columns], known)
    cut = model.forecast(small[small.date <= CUTOFF], "365d", CUTOFF, by="quarter", new_customers=True)
    pd.testing.assert_frame_equal(cut, quarters)
    for name in ADDED:
        assert ((quarters[f"{name}_low"] < quarters[name]) & (quarters[name] < quarters[f"{name}_high"])).all()


def test_a_plan_is_followed_as_predict_new_would(model, orders):
    plan = pd.DataFrame({"start": ["2021-01-01", "2021-01-02"], "end": ["2021-01-01", "2022-01-01"], "n": [1000, 0]})
    found = model.forecast(orders, "366d", CUTOFF, by="year", new_customers=plan)
    assert found.days.tolist() == [365, 1]
    assert found.new_customers.tolist() == found.new_customers_high.tolist() == [1000, 0]
    each = 1 + model.predict_new(horizon="365d").expected_purchases[0]
    assert (found.total_purchases - found.purchases).sum() == pytest.approx(1000 * each, rel=0.07)
    assert (found.total_revenue - found.revenue).sum() == pytest.approx(1000 * each * orders.amount.mean(), rel=0.1)


def test_new_customers_buy_as_the_latest_did(model, orders):
    """Here those of the last year never came back, and their one order was ten times as large."""
    is_late = orders.groupby("customer_id").date.transform("min") >= "2020"
    late = orders[is_late].drop_duplicates("customer_id").assign(amount=300.0)
    log = pd.concat([orders[~is_late], late])
    found = model.forecast(log, "365d", CUTOFF, by="total", new_customers={2021: 1000}).iloc[0]
    assert 1000 < found.total_purchases - found.purchases < 1100
    assert found.total_revenue - found.revenue == pytest.approx(300_000, rel=0.07)


@pytest.mark.parametrize(("split", "segments"), [("cohort:quarter", 12), ("channel", 3), ("age", 5)])
def test_segments_add_up(model, small, quarters, split, segments):
    found = model.forecast(small, "365d", CUTOFF, by="quarter", new_customers=True, split=split)
    assert (found.columns[0], len(found)) == (split.partition(":")[0], 4 * segments)
    np.testing.assert_allclose(found.groupby("end")[ADDED].sum(), quarters[ADDED], rtol=1e-4)
    if "cohort" in found:
        own = found[found.cohort.dt.to_period("Q") == found.end.dt.to_period("Q")]
        assert own.new_customers.tolist() == pytest.approx(quarters.new_customers.tolist())
        assert not found.purchases[found.cohort > CUTOFF].any()


def test_a_log_dated_by_month_counts_whole_months(orders):
    monthly = orders.assign(date=orders.date.dt.to_period("M").dt.start_time).drop_duplicates(["customer_id", "date"])
    model = wtyd.fit(monthly, *QUICK, "lapses=false", "season=false", "correction=false", cutoff="2020-12-01")
    came = monthly[monthly.date >= "2021"].groupby("date").size()
    found = model.forecast(monthly, "12mo", "2020-12-01", by="total", new_customers=True).iloc[0]
    assert (found.new_customers, found.total_purchases) == pytest.approx((500, came.sum()), rel=0.1)
    plan = {"2021-01": 40, "2021-02": 70}
    found = model.forecast(monthly, "89d", "2020-12-01", by="month", new_customers=plan)
    assert found.new_customers.tolist() == pytest.approx([40, 70])
    assert (found.total_purchases - found.purchases)[0] == pytest.approx(40)
    assert (found.end.astype(str).tolist(), found.days.tolist()) == (["2021-01-31", "2021-02-28"], [31, 28])
    year = model.forecast(monthly, "1y", "2020-12-01", by="month")
    assert year.days.tolist() == pd.period_range("2021-01", "2021-12", freq="M").days_in_month.tolist()
    assert year.purchases.min() > 0
    assert year.purchases.sum() == pytest.approx(model.predict(monthly, "1y", "2020-12-01").expected_purchases.sum())
    with pytest.warns(wtyd.WtydWarning, match="none begins in the 30 days after 2020-12-01.* 31 days or more"):
        model.predict(monthly, "30d", "2020-12-01")
    with pytest.warns(wtyd.WtydWarning, match="By week, all the purchases"):
        model.forecast(monthly)
    shown = model.figures(monthly, "2020-12-01").context
    assert len(shown.forecast) == 12
    assert (shown.forecast.purchases.diff()[1:] < 0).all()
    assert (np.diff(shown.tracking.actual) > 0).all()


def test_a_segment_and_a_customer_get_what_predict_gives_them(model, small):
    predicted = model.predict(small, "365d", CUTOFF).set_index("customer_id").expected_purchases
    own = model.forecast(small, "365d", CUTOFF, by="month", split="customer").groupby("customer_id").purchases.sum()
    assert own.to_dict() == pytest.approx(predicted.to_dict())
    channels = model.forecast(small, "365d", CUTOFF, by="total", split="channel").set_index("channel").purchases
    assert channels["store"] == pytest.approx(predicted[predicted.index % 4 == 1].sum())


@pytest.mark.parametrize(
    "change",
    [
        lambda log: (log.head(1), {}),
        lambda log: (log.drop(columns="amount"), {"split": "cohort"}),
        lambda log: (log.assign(date=log.date + pd.to_timedelta(log.index % 24, "h")), {"period": None}),
        lambda log: (log.assign(date=(log.date - log.date.min()).dt.days // 7), {"time_unit": "1w", "split": "cohort"}),
    ],
    ids=["one order", "no amounts", "timestamps", "plain numbers"],
)
def test_odd_logs(model, small, change):
    log, settings = change(small.head(200))
    found = model.forecast(log, "8w", new_customers=True, **settings)
    assert np.isfinite(found.select_dtypes("number")).all(axis=None)
    assert (found.total_purchases >= found.purchases + found.new_customers - 1e-9).all()
    assert ("total_revenue" in found) == ("amount" in log)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"by": "decade"}, "quarter, year or total"),
        ({"split": "region"}, "No column 'region'.* Set split to"),
        ({"split": "customer", "new_customers": True}, "no ids"),
        ({"new_customers": 500}, "not a plan"),
    ],
)
def test_bad_requests(model, small, settings, message):
    with pytest.raises(wtyd.WtydError, match=message):
        model.forecast(small, **settings)
