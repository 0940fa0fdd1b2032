"""Runs docs/decisions.md on CDNOW, and checks each of its five jobs against the log itself."""

import contextlib
import io
import re
import warnings
from types import SimpleNamespace

import numpy as np
import pages
import pandas as pd
import pytest
import torch
from examples import QUICK, ROOT, cdnow
from scipy import stats

import wtyd
from wtyd.cli import main
from wtyd.evaluation.verdict import verdict

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
CUTOFF = "1997-12-31"
LOG = cdnow()
RELEASE = ROOT / "tests" / "fixtures" / "release-0.2"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The page's names, its `folder`, and what each command `printed`."""
    names = {"folder": tmp_path_factory.mktemp("decisions"), "printed": {}}
    with contextlib.chdir(names["folder"]):
        for language, code in re.findall(r"```(\w+)\n(.*?)```", pages.page("decisions.md"), re.DOTALL):
            if language == "python":
                exec(code, names)
                continue
            words = code.split()[1:]
            with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
                main([*words, *QUICK] if words[0] == "train" else words)
            names["printed"][words[0]] = text.getvalue()
    return SimpleNamespace(**names)


def test_segments_behave_as_they_are_named(page):
    bought = (page.checked.actual_purchases > 0).groupby(page.checked.segment).mean()
    assert min(bought["loyal"], bought["due"]) > bought["slipping"] + 0.1 > bought["once"] + 0.2
    assert page.summary["segments"]["slipping"]["customers"] == (page.checked.segment == "slipping").sum()
    assert sum(each["clv"] for each in page.summary["segments"].values()) == pytest.approx(page.checked.clv.sum())
    assert page.model.predict(LOG, "7d").segment.tolist() == page.customers.segment.tolist()


def test_the_win_back_list_holds_good_customers_who_have_gone_quiet(page):
    by_customer = LOG.groupby("customer_id")
    assert page.customers.last_purchase.tolist() == by_customer.date.max().astype(str).tolist()
    spent = by_customer.amount.sum()
    assert spent[page.win_back.customer_id].mean() > 1.5 * spent.mean()
    assert page.win_back.last_purchase.sort_values().iloc[50] < "1998-01-01"


def test_outcomes_and_gains_are_those_of_the_log(page):
    table, later = page.checked.set_index("customer_id"), LOG[LOG.date > CUTOFF].groupby("customer_id")
    revenue = later.amount.sum().reindex(table.index, fill_value=0)
    assert table.actual_purchases.to_dict() == later.date.nunique().reindex(table.index, fill_value=0).to_dict()
    np.testing.assert_allclose(table.actual_revenue, revenue)
    past_spend, holdout = LOG[LOG.date <= CUTOFF].groupby("customer_id").amount.sum(), page.summary["holdout"]
    for key, merit in (("top_tenth_share", table.clv), ("past_spend_top_tenth_share", past_spend)):
        assert holdout[key] == pytest.approx(revenue[merit.nlargest(len(table) // 10).index].sum() / revenue.sum())
    assert 0.3 < holdout["rfm_top_tenth_share"] < 0.7
    assert page.printed["evaluate"].splitlines()[-1] == holdout["verdict"]
    assert f"{holdout['top_tenth_share']:.1%}" in (page.folder / "run" / "report.html").read_text()


def test_a_verdict_says_plainly_when_the_model_loses():
    figures = {"predicted": 150, "actual": 100, "predicted_low": 140, "predicted_high": 160, "top_tenth_share": 0.4}
    said = verdict(figures | {"past_spend_top_tenth_share": 0.5, "rfm_top_tenth_share": 0.401})
    assert said.startswith("Do not rely on the total: purchases were forecast 50% too high, outside their interval")
    assert "behind ranking by past spend (50.0%)" in said
    assert "no better than ranking by an RFM score" in said
    right_counts = figures | {
        "predicted": 150,
        "actual": 150,
        "past_spend_top_tenth_share": 0,
        "rfm_top_tenth_share": 0,
    }
    assert verdict(right_counts).startswith("The forecast held up")
    assert verdict(right_counts | {"predicted_revenue": 1, "actual_revenue": 2}).startswith("Do not rely")


def test_an_explanation_multiplies_to_the_value(page):
    row = page.customers.set_index("customer_id").loc[1413]
    assert page.why.factors.prod() == pytest.approx(page.why.value) == pytest.approx(row.clv, rel=1e-4)
    assert page.why.factors[["alive", "season", "spend"]].tolist() == pytest.approx(
        [row.p_alive, 1, row.expected_spend]
    )
    own = LOG[LOG.customer_id == 1413]
    assert page.why.purchases.amount.sum() == pytest.approx(own.amount.sum())
    assert str(page.why) in page.printed["explain"]
    assert f"{own.date.max():%Y-%m-%d}" in str(page.why)


def test_an_explanation_finds_the_season_and_the_head():
    model = wtyd.load(RELEASE / "weekly.safetensors")
    days = np.arange("2021-01-01", "2021-03-01", dtype="datetime64[D]").astype(float)
    speeds = model._fitted.population.clock.season(torch.from_numpy(days)).exp()
    why = model.explain(RELEASE / "orders.csv", 26, "8w", "2020-12-31", margin=0.4)
    assert why.factors.prod() == pytest.approx(why.value)
    assert (why.factors["season"] > 1) == (speeds.mean() > 1)
    assert min(abs(why.factors[["season", "head"]] - 1)) > 0.001


def test_count_probabilities_agree_with_the_table_and_with_what_came(page):
    chances = page.model.count_probabilities(LOG, "181d", 60, as_of=CUTOFF).set_index("customer_id").to_numpy()
    np.testing.assert_allclose(chances.sum(1), 1)
    np.testing.assert_allclose(1 - chances[:, 0], page.checked.p_active, atol=1e-4)
    light = page.checked.expected_purchases < 10
    np.testing.assert_allclose(chances[light] @ np.arange(61), page.checked.expected_purchases[light], atol=0.01)
    came = np.bincount(page.checked.actual_purchases)[:5]
    assert (abs(chances.sum(0)[:5] - came) < 0.15 * came + 2 * np.sqrt(came)).all()
    assert list(page.chances) == ["customer_id", *"012345"]


def test_count_probabilities_follow_paths_from_the_posterior():
    """The gaps of this model are Gamma, and its first one is drawn given the silence so far."""
    model, log, rng = wtyd.load(RELEASE / "pareto-ggg.safetensors"), RELEASE / "orders.csv", np.random.default_rng(0)
    table = model.predict(log, "365d", "2020-12-31").set_index("customer_id")
    draws = model.sample_posterior(log, 2000, "2020-12-31").join(table[["recency", "total_time"]], on="customer_id")
    k, rate, recency, now = (draws[each].to_numpy() for each in ("regularity", "rate", "recency", "total_time"))
    gaps = stats.gamma(k, scale=1 / (k * rate))
    first = recency + gaps.isf(gaps.sf(now - recency) * rng.random(len(k)))
    times = np.vstack([first, rng.gamma(k, 1 / (k * rate), (7, len(k)))]).cumsum(0)
    counts = (times < np.minimum(draws.lifetime.to_numpy(), now + 365)).sum(0) * draws.alive
    simulated = pd.crosstab(draws.customer_id, counts, normalize="index")
    chances = model.count_probabilities(log, "365d", 8, as_of="2020-12-31").set_index("customer_id")
    misses = abs(chances.to_numpy() - simulated.to_numpy()).max(1)
    assert np.quantile(misses, 0.85) < 0.03
    assert misses.max() < 0.15


def test_since_gives_what_predict_gave_then(page):
    then = page.model.predict(LOG, as_of="1998-03-31")
    assert page.changes.earlier_segment.tolist() == then.segment.tolist()
    np.testing.assert_allclose(page.changes[["earlier_p_alive", "earlier_clv"]], then[["p_alive", "clv"]], rtol=1e-4)
    assert len(page.movers) > 0
    early = page.model.predict(LOG, since="1997-01-31")
    assert early.earlier_segment.isna().tolist() == (LOG.groupby("customer_id").date.min() > "1997-01-31").tolist()


def test_an_old_model_is_checked_against_what_came(page):
    assert "within its usual error" in page.printed["predict"]
    with warnings.catch_warnings(action="error"):
        check = page.model.predict(LOG).attrs["since_training"]
    holdout = page.summary["holdout"]
    assert (check["predicted"], check["actual"]) == pytest.approx((holdout["predicted"], holdout["actual"]), rel=1e-4)
    halved = LOG[(LOG.date <= CUTOFF) | (LOG.customer_id % 2 == 0)]
    with pytest.warns(wtyd.WtydWarning, match="train it again"):
        page.model.forecast(halved, by="total")


def test_a_forecast_ends_on_a_date_beside_last_year(page):
    quarters = pd.read_csv(page.folder / "quarters.csv")
    assert quarters.end.tolist() == ["1998-09-30", "1998-12-31"]
    revenue = LOG.groupby(LOG.date.dt.to_period("Q")).amount.sum()
    np.testing.assert_allclose(quarters.last_year_total_revenue, revenue[["1997Q3", "1997Q4"]])
    months = page.model.forecast(LOG, "730d", "1998-01-31", by="month")
    february = LOG[LOG.date.dt.to_period("M") == "1997-02"]
    known = february.customer_id.isin(LOG.customer_id[LOG.date < "1997-02-01"])
    assert months.last_year_total_revenue[0] == pytest.approx(february.amount.sum())
    assert months.last_year_revenue[0] == pytest.approx(february.amount[known].sum())
    assert months.last_year_revenue.isna().tolist() == [False] * 12 + [True] * 12


def test_a_new_customers_worth_is_their_first_order_and_predict_new(page):
    worth = page.worth
    assert worth["later_orders"] == pytest.approx(page.model.predict_new(horizon="181d").clv.item(), rel=1e-3)
    first_days = LOG[LOG.date == LOG.groupby("customer_id").date.transform("min")]
    assert worth["first_order"] == pytest.approx(first_days.groupby("customer_id").amount.sum().mean(), rel=0.1)
    assert worth["low"] < worth["value"] == pytest.approx(worth["first_order"] + worth["later_orders"])
    assert worth["value"] < worth["high"] < 1.3 * worth["value"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.explain(LOG, 99999), "Customer 99999 has no purchase in the log by 1998-06-30"),
        (lambda model: model.predict(LOG, since="1998-06-30"), "since=1998-06-30 is not before 1998-06-30"),
        (lambda model: model.predict(LOG, since="1990-01-01"), "before the log's first purchase"),
        (lambda model: model.predict(LOG, since="1998-02-30"), "since=1998-02-30 is not a date"),
        (lambda model: model.forecast(LOG, until="1998-01-01"), "until=1998-01-01 is not after 1998-06-30"),
        (lambda model: model.forecast(LOG, "1y", until="1999-01-01"), "Give only one"),
        (lambda model: model.count_probabilities(LOG, most=0), "most=0 must be a whole number"),
    ],
)
def test_bad_requests(page, call, message):
    with pytest.raises(wtyd.WtydError, match=message):
        call(page.model)
