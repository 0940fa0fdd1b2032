"""One total has one value and one interval, whichever call gives it; and a table says what it is a forecast of."""

from pathlib import Path

import pandas as pd
import pytest
from examples import CUTOFF

import wtyd
from wtyd.report.context import Context
from wtyd.serving.scored_base import open_scored

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
RELEASE = Path(__file__).parents[1] / "fixtures" / "release-0.2"
LOG, END, HORIZON = RELEASE / "orders.csv", "2021-06-30", "181d"
SUMS = ["purchases", "revenue", "new_customers", "total_purchases", "total_revenue"]


def saved(name):
    return wtyd.load(RELEASE / f"{name}.safetensors")


@pytest.mark.parametrize("name", ["weekly", "monthly", "pareto-ggg"])  # the first two have prices that move
def test_every_call_gives_the_same_total(name):
    model = saved(name)
    total = model.forecast(LOG, HORIZON, CUTOFF, by="total", new_customers=True).iloc[0]
    with open_scored(model._fitted, LOG, {}, cutoff=CUTOFF, end=END) as scored:
        evaluation, checked = scored.summarize(HORIZON), scored.evaluate()
    for column in [f"{each}{side}" for each in ("purchases", "revenue") for side in ("", "_low", "_high")]:
        assert total[column] == pytest.approx(evaluation.summary["forecast"][column], rel=1e-5), column
    for side in ("", "_low", "_high"):
        assert total[f"purchases{side}"] == pytest.approx(checked[f"predicted{side}"], rel=1e-5)
    assert total.revenue == pytest.approx(checked["predicted_revenue"], rel=1e-5)
    reported = Context(evaluation).business.total[2:]
    assert reported.to_dict() == pytest.approx(total[reported.index].to_dict(), rel=1e-5)
    for by in ("day", "quarter"):
        periods = model.forecast(LOG, HORIZON, CUTOFF, by=by, new_customers=True)
        assert periods[SUMS].sum().to_dict() == pytest.approx(total[SUMS].to_dict(), rel=1e-5), by


def test_months_add_up_to_quarters_and_follow_the_season_in_prices():
    model = saved("weekly")
    months, quarters = (model.forecast(LOG, "1y", CUTOFF, by=by, new_customers=True) for by in ("month", "quarter"))
    assert months[SUMS].groupby(months.index // 3).sum().to_numpy() == pytest.approx(quarters[SUMS].to_numpy(), 1e-5)
    own = model.forecast(LOG, "365d", CUTOFF, by="month", split="customer").query("customer_id == 26")
    index = model._fitted.spend.prices.at((own.end - pd.Timestamp(0)).dt.days.to_numpy())
    level = own.revenue / own.purchases / index
    assert level.to_numpy() == pytest.approx(level.mean(), rel=1e-3)


def test_a_model_in_whole_months_is_checked_against_purchase_months():
    orders = pd.read_csv(LOG, parse_dates=["date"])
    known = orders[orders.groupby("customer_id").date.transform("min") <= CUTOFF]
    later = known[known.date > CUTOFF]
    months = later.groupby(["customer_id", later.date.dt.to_period("M")]).ngroups
    assert months < len(later)
    with pytest.warns(wtyd.WtydWarning, match="purchases are merged with another of their period"):
        assert saved("monthly").evaluate(LOG, CUTOFF, END)["actual"] == months
    with pytest.warns(wtyd.WtydWarning, match="purchases are merged with another of their period"):
        shown = saved("monthly").figures(LOG, CUTOFF, END).context
    assert shown.outcomes.actual.sum() == months


def test_the_table_names_its_date_and_horizon(model, orders):
    table = model.predict(orders[orders.customer_id < 20], as_of=CUTOFF)
    assert set(zip(table.as_of, table.horizon_days, strict=True)) == {(pd.Timestamp(CUTOFF), 365.25)}


def test_the_variational_posterior_says_when_it_writes_customers_off():
    with pytest.warns(wtyd.WtydWarning, match="P.alive. under one in a million"):
        saved("variational").predict(LOG, as_of="2023-12-31")


@pytest.mark.parametrize("name", ["default", "weekly"])
def test_the_next_purchase_does_not_move_with_the_horizon(name):
    month, year, years = (saved(name).predict(LOG, each, CUTOFF).next_purchase for each in ("30d", "1y", "2y"))
    assert month.tolist() == year.tolist() == years.tolist()
