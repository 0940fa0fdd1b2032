"""What the page says, for each kind of model and log."""

import base64
import copy
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import wtyd
from wtyd.evaluation.headlines import for_a_manager, headlines
from wtyd.report import Figures, write_report

CUTOFF = "2020-06-30"
REGULARITY = {"regularity", "regularity_rate", "regularity_variation", "p_alive_plane", "purchases_plane"}


@pytest.fixture(scope="module")
def page(shop_findings, render):
    return render(shop_findings)


@pytest.fixture(scope="module")
def small(shop):
    return shop[shop["customer_id"] % 5 == 0]


def number(cell):
    return float(cell.replace(",", ""))


def pictures(page):
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    return [ElementTree.fromstring(base64.b64decode(source.partition(",")[2])) for source in sources]


def assert_whole(page):
    assert not re.search(r"\b(nan|inf|None|NaT)\b", page.text)
    assert len(pictures(page)) == len(page.figures)


def test_it_opens_with_the_findings_and_shows_every_figure(page, shop_findings):
    opening = page.text.partition("How far to trust it")[0]
    assert all(line in opening for line in for_a_manager(shop_findings.summary))
    assert "standard error" not in opening
    assert all(line in page.text for line in headlines(shop_findings.summary))
    assert page.figures == list(Figures(shop_findings))
    assert "for a fair test" not in page.text
    assert_whole(page)


def test_it_is_small_and_needs_nothing_else(page):
    assert page.size < 1_000_000
    assert not {"script", "link", "iframe"} & {tag for tag, _ in page.tags}
    anchors = {f"#{attributes['id']}" for _, attributes in page.tags if "id" in attributes}
    for _, attributes in page.tags:
        assert attributes.get("src", "data:").startswith("data:")
        assert attributes.get("href", "#data") in anchors


def test_single_customers_are_not_handed_back(page):
    assert set(page.figures) - set(page.shared) == {"timelines"}


def test_the_holdout_stands_beside_the_naive_forecast(page, shop_findings):
    holdout = shop_findings.summary["holdout"]
    totals = [round(holdout[key]) for key in ("actual", "predicted", "naive_predicted")]
    assert [number(cell) for cell in page.tables[None][1][1:]] == totals
    assert f"intervals held for {holdout['coverage']:.1%}" in page.text


def test_months_agree_with_the_forecast_command(page, shop, shop_model, shop_findings):
    horizon = f"{shop_findings.summary['forecast']['horizon']}d"
    with pytest.warns(wtyd.WtydWarning, match="first bought after"):
        expected = shop_model.forecast(shop, horizon, CUTOFF, by="month", new_customers=True)
        total = shop_model.forecast(shop, horizon, CUTOFF, by="total", new_customers=True)
    ends, _, purchases, revenue = zip(*page.tables["periods"][1:-1], strict=True)
    assert list(ends) == list(expected["end"].dt.strftime("%Y-%m-%d"))
    assert [number(cell) for cell in purchases] == pytest.approx(list(expected["purchases"]), abs=0.51)
    assert [number(cell) for cell in revenue] == pytest.approx(list(expected["revenue"]), abs=0.51)
    names = ["new_customers", "total_purchases", "total_revenue"]
    rows = [expected[names], *(total[[name + end for name in names]] for end in ("", "_low", "_high"))]
    shown = [[number(cell) for cell in row[1:]] for row in page.tables["totals"][1:]]
    np.testing.assert_allclose(shown, np.vstack(rows), rtol=1e-5, atol=0.51)


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
def test_quarters_and_segments_agree_with_the_commands(page, shop, shop_model, shop_findings):
    horizon = f"{shop_findings.summary['forecast']['horizon']}d"
    expected = shop_model.forecast(shop, horizon, CUTOFF, by="quarter", new_customers=True)
    shown = [[number(cell) for cell in row[1:]] for row in page.tables["by_quarter"][1:-1]]
    np.testing.assert_allclose(shown, expected[["revenue", "total_revenue", "last_year_total_revenue"]], atol=0.51)
    segments = shop_model.predict(shop, horizon, CUTOFF).groupby("segment")["clv"].sum()
    shown = {row[0].lower(): number(row[3]) for row in page.tables["segments"][1:]}
    assert shown == pytest.approx(segments.to_dict(), abs=0.51)


def test_the_best_customers_and_the_parameters(page, shop, shop_findings):
    best = shop_findings.base.scores.sort_values("clv", ascending=False).head(10)
    last = shop[shop["date"] <= CUTOFF].groupby("customer_id")["date"].max().dt.strftime("%Y-%m-%d")
    assert [(int(row[0]), row[6]) for row in page.tables["best"][1:]] == list(last[best["customer_id"]].items())
    shown = {row[0]: number(row[1]) for row in page.tables["parameters"][1:]}
    assert shown == pytest.approx(shop_findings.summary["parameters"], rel=0.006)


def test_warnings_come_first_and_samples_and_loose_parameters_are_marked(shop, shop_model, summarize, render):
    orders = shop.head(40).astype({"customer_id": "Int64"})
    orders.loc[:2, "customer_id"] = None
    evaluation = summarize(shop_model, orders)
    summary = copy.deepcopy(evaluation.summary)
    summary["parameter_intervals"]["s_k"]["identified"] = False
    summary["customers"] = 5_000_000
    page = render(replace(evaluation, summary=summary))
    assert "Warning. Left out 3 rows with no customer." in page.text.partition("customers should buy again")[0]
    assert f"an even sample of {len(evaluation.base.sample)} customers" in page.text
    assert "Read 40 rows: customer from 'customer_id'" in page.text
    assert next(row[3] for row in page.tables["parameters"] if row[0] == "s_k") == "no"


def test_users_text_stays_text(small, quick_fit, summarize, render):
    name, prefix = "<i>$\\x$</i>", "<script>$\\y$店"
    orders = small.assign(
        **{name: np.where(small["customer_id"] % 2, "<u>a&amp;", "b")},
        customer_id=prefix + small["customer_id"].astype(str),
    )
    model = quick_fit(orders, "renewal=lognormal", "newton.steps=5", "cold_start.fraction=0.2", covariates=[name])
    page = render(summarize(model, orders, CUTOFF))
    assert not {"script", "i", "u"} & {tag for tag, _ in page.tags}
    assert page.tables["best"][1][0].startswith(prefix)
    assert name in page.tables["effects"][1][0]
    assert [row[0] for row in page.tables["cold_start"][1:]] == ["global", "fitted"]
    assert "customer <script>$\\y$\\u5e97" in "".join(pictures(page)[page.figures.index("timelines")].itertext())
    assert "for a fair test, train with data.cutoff=2020-06-30" in page.text


@pytest.mark.parametrize(
    ("words", "missing"),
    [
        (("experiment=bg_nbd",), REGULARITY),
        (("renewal=gamma", "renewal.regularity=shared", "lifetime=mbg"), REGULARITY),
        (("objective=elbo", "posterior=variational"), REGULARITY - {"regularity"}),
    ],
)
def test_other_models(words, missing, page, small, quick_fit, summarize, render):
    orders = small.drop(columns="amount")
    other = render(summarize(quick_fit(orders, *words, "newton.steps=3", cutoff=CUTOFF), orders, CUTOFF))
    assert set(page.figures) - set(other.figures) == missing | {"comebacks", "gains"}  # too few, and no amounts
    assert "revenue" not in other.text.lower()
    assert_whole(other)


def test_the_additions_the_calendar_and_the_backtests(quick_fit, summarize, render):
    orders = wtyd.simulate(600, "lapses=true", "season=true", length="900d", seed=2)
    sales = pd.DataFrame({"event": "sale", "start": ["2019-05-01", "2020-03-01"], "end": ["2019-05-20", "2020-03-20"]})
    model = quick_fit(orders, "lapses=true", "season=true", calendar=sales, cutoff="2020-12-31")
    planned = pd.DataFrame({"event": ["sale"], "start": ["2021-02-01"], "end": ["2021-02-28"]})
    evaluation = summarize(model, orders, "2020-12-31", calendar=planned)
    page, summary = render(evaluation), evaluation.summary
    assert "Warning. The calendar ends on 2021-02-28" in page.text
    assert_whole(page)
    assert list(page.shared["season"].axes[0].lines[0].get_ydata()) == summary["additions"]["season"]["by_week"]
    assert f"{summary['additions']['lapses']['chance']:.0%} of gaps are lapses" in page.text
    assert page.tables["events"][1][::2] == ["sale", f"{summary['effects'][0]['factor'] - 1:+.0%}"]
    assert "effects" not in page.tables
    assert page.tables["choices"][0][:2] == ["Lapses", "yes"]
    latest, rivals = summary["backtests"][0], ("wtyd", "pareto_nbd", "past_pace")
    errors = [f"{latest[name]['predicted'] / latest['actual'] - 1:+.1%}" for name in rivals]
    assert page.tables["backtests"][-2][1:] == errors


def test_thirty_customers_with_no_check(shop, quick_fit, summarize, render):
    orders = shop[shop["customer_id"].isin(shop["customer_id"].unique()[:30])]
    page = render(summarize(quick_fit(orders, "experiment=wtyd", "newton.enabled=false"), orders))
    assert "This forecast is unchecked" in page.text
    assert not {"calibration_frequency", "calibration_p_active", "p_alive_plane"} & set(page.figures)
    assert_whole(page)


def test_a_single_purchase_gives_the_same_file_twice_and_silently(shop, shop_model, summarize, render, capfd):
    evaluation = summarize(shop_model, shop.head(1))
    page = render(evaluation)
    assert render(evaluation).path.read_bytes() == page.path.read_bytes()
    assert capfd.readouterr() == ("", "")
    assert page.figures == ["forecast", "p_alive", "timelines", "training"]
    assert_whole(page)


def test_a_backtest_and_a_long_horizon(small, shop_model, summarize, render):
    page = render(summarize(shop_model, small.head(300), horizon="5y"))
    assert "This section shows that backtest" in page.text
    assert [row[1] for row in page.tables["periods"]] == ["Days", *["365"] * 5, "1,826"]


def test_plain_numbers_stay_plain(small, shop_model, summarize, render):
    weeks = small.assign(date=(small["date"] - pd.Timestamp("2019-01-01")).dt.days / 7)
    page = render(summarize(shop_model, weeks, 70.5, time_unit="1w"))
    assert page.tables["periods"][1][0] == "74.8482"
    assert page.shared["tracking"].axes[0].get_xlim() == pytest.approx((weeks["date"].min(), weeks["date"].max()))
    assert "1970" not in page.text


def test_timestamps(small, shop_model, summarize):
    seconds = np.random.default_rng(0).integers(0, 86400, len(small))
    orders = small.assign(date=small["date"] + pd.to_timedelta(seconds, "s"))
    evaluation = summarize(shop_model, orders, f"{CUTOFF} 12:00", period="none")
    dates, actual = Figures(evaluation)["tracking"].axes[0].lines[0].get_data()
    assert actual[-1] - actual[dates == pd.Timestamp(f"{CUTOFF} 12:00")] == evaluation.summary["holdout"]["actual"]


def test_a_folder_is_refused(shop_findings, tmp_path):
    with pytest.raises(wtyd.WtydError, match="it is a folder"):
        write_report(shop_findings, tmp_path)
