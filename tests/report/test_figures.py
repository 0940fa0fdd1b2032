"""What the figures draw, against the log itself and the Python interface."""

import base64
import io
import re

import matplotlib
import numpy as np
import pages
import pandas as pd
import pytest
from PIL import Image
from scipy.special import gamma

import wtyd
from wtyd.evaluation import assessment
from wtyd.report import Figures
from wtyd.report.chart import drawable, house_style

CUTOFF = "2020-06-30"
NAMES = [
    "quarters",
    "gains",
    "tracking",
    "tracking_by_period",
    "calibration_frequency",
    "calibration_p_active",
    "cohorts",
    "forecast",
    "business",
    "new_customers",
    "season",
    "comebacks",
    "p_alive",
    "timelines",
    "rate",
    "regularity",
    "regularity_rate",
    "regularity_variation",
    "p_alive_plane",
    "purchases_plane",
    "training",
]


@pytest.fixture(scope="module")
def figures(shop_findings):
    return Figures(shop_findings)


@pytest.fixture(scope="module")
def purchases(shop):
    """Of the customers known at the cutoff, one row a day."""
    days = shop.drop_duplicates(["customer_id", "date"]).sort_values(["customer_id", "date"])
    days = days[days.groupby("customer_id")["date"].transform("min") <= CUTOFF]
    return days.assign(repeat=days.duplicated("customer_id"), held_out=days["date"] > CUTOFF)


def line(figure, label):
    return next(each for each in figure.axes[0].lines if each.get_label() == label).get_data()


def heights(figure):
    return [np.array([bar.get_height() for bar in bars]) for bars in figure.axes[0].containers]


def test_names_are_kept_and_documented(figures):
    table = pages.page("outputs.md").partition("### Figures")[2].partition("\n#")[0]
    documented = re.findall(r"^\| `(\w+)` \|", table, re.M)
    assert documented == NAMES
    assert list(figures) == [name for name in NAMES if name != "season"]


def test_a_figure_is_drawn_once_and_an_unknown_name_lists_the_others(figures):
    assert figures["tracking"] is figures["tracking"]
    assert figures.get("trakcing") is None
    with pytest.raises(wtyd.WtydError, match=r"^This model and log have no figure 'trakcing'. Choose from quarters, "):
        figures["trakcing"]


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
def test_a_notebook_gets_a_picture_whatever_its_settings(shop, shop_model):
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        before = dict(matplotlib.rcParams.copy())
        picture = Image.open(io.BytesIO(shop_model.figures(shop.head(10))["p_alive"]._repr_png_()))
        assert dict(matplotlib.rcParams.copy()) == before
    assert picture.size == (650, 429)
    assert picture.getpixel((649, 0)) == (255, 255, 255, 255)


def test_tracking_counts_the_log_and_ends_at_the_summary(figures, purchases, shop_findings):
    repeats, holdout = purchases[purchases["repeat"]], shop_findings.summary["holdout"]
    dates, actual = line(figures["tracking"], "Actual")
    assert list(actual) == [(repeats["date"] <= date).sum() for date in dates]

    known = (~repeats["held_out"]).sum()
    for label, total in (("Forecast", "predicted"), ("Past pace", "naive_predicted")):
        dates, values = line(figures["tracking"], label)
        assert dates[0] == pd.Timestamp(CUTOFF)
        assert values[[0, -1]] == pytest.approx([known, known + holdout[total]])
    assert line(figures["tracking"], "Fitted")[1][-1] == pytest.approx(known, rel=0.07)


def test_tracking_by_period_counts_whole_weeks(figures, purchases):
    dates, actual = line(figures["tracking_by_period"], "Actual")
    week = purchases["repeat"] & purchases["date"].between("2020-07-01", "2020-07-07")
    assert actual[dates > pd.Timestamp(CUTOFF)][0] == week.sum()
    assert figures["tracking_by_period"].axes[0].get_ylabel() == "Repeat purchases a week"


def test_a_sample_is_scaled_to_everyone(figures, shop, shop_model, summarize, monkeypatch):
    monkeypatch.setattr(assessment, "SAMPLE", 300)
    evaluation = summarize(shop_model, shop, CUTOFF)
    sampled = Figures(evaluation)
    assert len(evaluation.base.sample) < evaluation.summary["customers"] / 2
    for label, tolerance in (("Actual", 0), ("Forecast", 0.01), ("Fitted", 0.05)):
        whole = line(figures["tracking"], label)[1]
        assert line(sampled["tracking"], label)[1][-20:] == pytest.approx(whole[-20:], rel=tolerance)


@pytest.mark.parametrize("horizon", [None, "30d"])
def test_calibration_is_at_the_holdouts_length(horizon, shop, shop_model, shop_findings, purchases, summarize):
    figures = Figures(summarize(shop_model, shop, CUTOFF, horizon) if horizon else shop_findings)
    scores = shop_findings.base.scores
    came = scores["customer_id"].map(purchases.groupby("customer_id")["held_out"].sum())
    actual, forecast = heights(figures["calibration_frequency"])
    for frequency in (0, 1):
        group = scores["frequency"] == frequency
        assert actual[frequency] == pytest.approx(came[group].mean())
        assert forecast[frequency] == pytest.approx(scores["expected_purchases"][group].mean())

    chance, share = line(figures["calibration_p_active"], "Groups of customers")
    unlikely = scores["p_active"] < 0.1
    assert (chance[0], share[0]) == pytest.approx((scores["p_active"][unlikely].mean(), (came[unlikely] > 0).mean()))


def test_a_backtest_is_drawn_from_its_own_model(shop, shop_model, summarize):
    evaluation = summarize(shop_model, shop.head(600))
    dates, forecast = line(Figures(evaluation)["tracking"], "Forecast")
    assert dates[0] == shop.head(600)["date"].max() - pd.Timedelta(days=evaluation.summary["backtest"]["days"])
    assert forecast[-1] - forecast[0] == pytest.approx(evaluation.summary["backtest"]["predicted"])


def test_cohorts_show_the_log_beside_the_fit(figures, purchases):
    lines = figures["cohorts"].axes[0].lines
    assert [each.get_label() for each in lines[::2]] == ["2019-01", "2019-07", "2020-01"]
    first = purchases.groupby("customer_id")["date"].transform("min")
    own = purchases[first.between("2019-07-01", "2019-12-31")]
    dates, actual = lines[2].get_data()
    assert actual * own["customer_id"].nunique() == pytest.approx(
        [own["repeat"][own["date"] <= d].sum() for d in dates]
    )
    for seen, fitted in zip(lines[::2], lines[1::2], strict=True):
        assert fitted.get_ydata()[-1] == pytest.approx(seen.get_ydata()[-1], rel=0.2)


def test_the_business_so_far_counts_first_and_repeat_purchases(figures, purchases):
    for name, counted in (("business", purchases), ("new_customers", purchases[~purchases["repeat"]])):
        dates, pace = line(figures[name], "Actual")
        assert (dates[-2], dates[-1]) == (pd.Timestamp("2020-05-31"), pd.Timestamp(CUTOFF))
        assert pace[-1] * 30 / 30.4375 == pytest.approx(counted["date"].between("2020-06-01", CUTOFF).sum())


def test_comebacks_group_customers_by_the_turns_they_missed(figures, purchases, shop_findings):
    scores = shop_findings.base.scores.query("frequency >= 2")
    on_time = scores[scores.eval("(total_time - recency) < recency / frequency")]
    bought = on_time["customer_id"].isin(purchases["customer_id"][purchases["held_out"]])
    actual, forecast = heights(figures["comebacks"])
    assert (actual[0], forecast[0]) == pytest.approx((bought.mean(), on_time["p_active"].mean()))
    assert forecast[-1] < forecast[0] / 10


def test_the_page_has_the_ticks_of_the_figure_itself(figures):
    with house_style():
        for name in ("tracking", "calibration_frequency", "timelines", "p_alive_plane"):
            page, own = base64.b64decode(figures[name].data_uri().partition(",")[2]), io.BytesIO()
            figures[name].savefig(own, format="svg")
            words = [sorted(re.findall(rb">([^<]+)</text>", svg)) for svg in (page, own.getvalue())]
            assert words[0] == words[1]


def test_variation_and_its_theory(figures, purchases):
    k, theory = line(figures["regularity_variation"], "Theory")
    assert theory == pytest.approx(np.sqrt(gamma(1 + 2 / k) / gamma(1 + 1 / k) ** 2 - 1), rel=0.01)

    known = purchases[~purchases["held_out"]]
    gaps = known.groupby("customer_id")["date"].diff().dt.days.groupby(known["customer_id"])
    regulars = figures.context.regulars
    assert list(regulars["variation"]) == pytest.approx(list(regulars["customer_id"].map(gaps.std() / gaps.mean())))


def test_a_plane_averages_each_cell_and_hides_small_ones(figures, shop_findings):
    mesh, scores = figures["p_alive_plane"].axes[0].collections[0], shop_findings.base.scores
    corners, shades = mesh.get_coordinates(), mesh.get_array()
    for row, column in np.ndindex(shades.shape):
        (left, bottom), (right, top) = corners[row, column], corners[row + 1, column + 1]
        inside = scores["regularity"].between(left, right) & (365.25 * scores["rate"]).between(bottom, top)
        expected = scores["p_alive"][inside].mean() if inside.sum() >= 3 else -1
        assert shades.filled(-1)[row, column] == pytest.approx(expected)


def test_a_timeline_marks_each_purchase(figures, purchases):
    axes = figures["timelines"].axes[0]
    kind, customer = axes.get_title("left").split(": customer ")
    assert kind == "Going strong"
    assert list(axes.lines[1].get_xdata()) == list(purchases["date"][purchases["customer_id"] == int(customer)])


def test_any_text_can_be_drawn():
    assert drawable("Zoë $1$ 店\n") == r"Zoë $1$ \u5e97\n"
    assert drawable("x" * 1000) == "x" * 19 + "…"
