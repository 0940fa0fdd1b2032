"""Runs every Python block of docs/tutorial.md, and checks the figures that its text quotes."""

import contextlib
import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

TEXT = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")
NUMBER = r"(\d[\d,]*(?:\.\d+)?)"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    names = {"folder": tmp_path_factory.mktemp("tutorial")}
    with contextlib.chdir(names["folder"]), warnings.catch_warnings(action="error"):
        for block in re.findall(r"```python\n(.*?)```", TEXT, re.S):
            exec(block, names)
    return SimpleNamespace(**names)


def assert_quoted(phrase, *values, rel=0.01):
    """The text has `phrase`, with a number at each # that is its value, up to rounding and a fit's own wobble."""
    match = re.search(NUMBER.join(map(re.escape, phrase.split("#"))), " ".join(TEXT.split()))
    assert match, f"The tutorial no longer says {phrase!r}."
    for quoted, value in zip(match.groups(), values, strict=True):
        rounding = 0.5 * 10 ** -len(quoted.partition(".")[2])
        assert float(quoted.replace(",", "")) == pytest.approx(value, abs=rounding + rel * value), phrase


def test_the_log_and_the_fit(run):
    assert_quoted("follows # customers", run.orders["customer_id"].nunique(), rel=0)
    assert_quoted("There are # orders", len(run.orders), rel=0)
    assert_quoted("mean regularity is #, where", run.regularity)
    choices = run.model._fitted.record.choices
    assert (choices["lapses"].used, choices["season"].used) == (True, False)


def test_the_check(run):
    check = SimpleNamespace(**run.check)
    assert_quoted("Over the # days held out", check.days, rel=0)
    assert_quoted("`naive_predicted`) | # | # | # |", check.actual, check.predicted, check.naive_predicted)
    assert_quoted("`naive_mae`) | | # | # |", check.mae, check.naive_mae)
    assert_quoted("total is off by #%", 100 * abs(1 - check.predicted / check.actual), rel=0.2)
    assert_quoted("forecast is #% high", 100 * (check.naive_predicted / check.actual - 1))
    assert_quoted("held for #% of customers", 100 * check.coverage)
    assert_quoted("the interval was # to #", check.predicted_low, check.predicted_high)
    assert check.predicted_low < check.actual < check.predicted_high


def test_the_customers(run):
    for customer, row in run.best.iterrows():
        assert_quoted(f"| {customer} | # | # | # | # | # |", *row)
    assert_quoted("About # customers have not left", run.alive)
    assert_quoted("base is worth # dollars", run.value)
    assert_quoted("bring #% of that", 100 * run.top_share)
    assert_quoted("should make # to # purchases", run.low, run.high, rel=0.05)


def test_the_timing(run):
    assert_quoted("about # customers should buy", run.buyers)
    due = pd.Timestamp(re.search(r"(\S+) for customer 1516", TEXT)[1])
    assert abs(run.due - due) <= pd.Timedelta(days=1)
    quiet = run.slipping.loc[1413]
    silence = quiet["total_time"] - quiet["recency"]
    assert_quoted("made # repeat purchases and has now been silent for # days", quiet["frequency"], silence, rel=0)
    assert_quoted("leaves a `p_alive` of #:", quiet["p_alive"], rel=0.03)
    assert run.history["p_alive"].iloc[-1] == pytest.approx(quiet["p_alive"])


def test_the_forecast(run):
    for month in run.months.head(3).itertuples():
        assert_quoted(f"| {month.end:%Y-%m-%d} | # | # |", month.purchases, month.revenue, rel=0.02)
    assert_quoted("# more in their first year, worth # dollars", *run.newcomer[["expected_purchases", "clv"]], rel=0.03)
    revenue = run.business.filter(like="total_revenue")
    assert_quoted("takes # dollars in the year (`total_revenue`), likely between # and #.", *revenue, rel=0.02)


def test_the_files(run):
    assert "<b>inside</b>" in (run.folder / "cdnow.html").read_text(encoding="utf-8")
    assert (run.folder / "tracking.png").read_bytes().startswith(b"\x89PNG")
    assert (run.folder / "cdnow.safetensors").stat().st_size < 100_000
    pd.testing.assert_frame_equal(run.again, run.customers)
