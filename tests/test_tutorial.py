"""Runs every Python block of docs/tutorial.md, and checks what its text says of the results.

`python tests/test_tutorial.py` prints the current values of the numbers that it quotes. `--write` puts them in.
"""

import contextlib
import re
import sys
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace

import pages
import pandas as pd
import pytest
from examples import ROOT

TEXT = pages.page("tutorial.md")
NUMBER = r"(\d[\d,]*\d|\d)"
FITTED = 0.02  # how far a fitted figure may be from its quote, for rounding and other machines' arithmetic


def run_tutorial(folder):
    names = {"folder": folder}
    with contextlib.chdir(folder), warnings.catch_warnings(action="error"):
        for block in pages.blocks(TEXT, "python"):
            exec(block, names)
    return SimpleNamespace(**names)


def quotes(run):
    """Each phrase that has a number at its #, with that number's current value and its tolerance."""
    check, quiet = SimpleNamespace(**run.check), run.slipping.loc[1413]
    return [
        ("follows # customers", run.orders["customer_id"].nunique(), 0),
        ("There are # orders", len(run.orders), 0),
        ("Over the # days held out", check.days, 0),
        ("`naive_predicted`) | # |", check.actual, 0),
        (f"| {check.actual:,} | # |", check.predicted, FITTED),
        ("| # | The last column", round(check.naive_predicted), 0),
        ("is worth about # dollars", round(run.value, -2), FITTED),
        ("about # in the next 30 days", run.buyers, FITTED),
        ("made # repeat purchases", quiet["frequency"], 0),
        ("silent for # days", quiet["total_time"] - quiet["recency"], 0),
    ]


def find(phrase, text):
    match = re.search(r"\s+".join(map(re.escape, phrase.split())).replace(r"\#", NUMBER), text)
    assert match, f"The tutorial no longer says {phrase!r}."
    return match


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_tutorial(tmp_path_factory.mktemp("tutorial"))


def test_the_quoted_numbers_are_current(run):
    for phrase, value, tolerance in quotes(run):
        quoted = float(find(phrase, TEXT)[1].replace(",", ""))
        assert quoted == pytest.approx(value, rel=tolerance), f"{phrase}: run python tests/test_tutorial.py --write"


def test_the_fit_and_its_check_are_as_the_text_says(run):
    check, choices = SimpleNamespace(**run.check), run.model._fitted.record.choices
    assert (choices["lapses"].used, choices["season"].used) == (True, False)
    assert check.mae < check.naive_mae
    assert check.coverage > 0.9
    assert check.predicted_low < check.actual < check.predicted_high < check.naive_predicted


def test_the_customers_are_as_the_text_says(run):
    assert run.top_share > 0.5
    assert 1516 in run.customers.nlargest(10, "clv").index
    assert run.high > 3 * run.low
    assert f"{run.due:%Y-%m}" == "1998-07"
    assert run.history["p_alive"].iloc[-1] == pytest.approx(run.slipping.loc[1413, "p_alive"])
    assert run.slipping.loc[1413, "p_alive"] > 0.5


def test_the_forecasts_agree_with_each_other(run):
    assert run.months["purchases"].sum() == pytest.approx(run.customers["expected_purchases"].sum(), rel=0.01)
    assert run.business["revenue"] == pytest.approx(run.months["revenue"].sum(), rel=0.01)
    assert run.business["new_customers"] == pytest.approx(1200, rel=0.01)
    assert run.business["total_revenue"] > run.business["revenue"]
    assert run.newcomer["expected_purchases"] > run.customers["expected_purchases"].mean()


def test_the_files(run):
    assert "<b>inside</b>" in (run.folder / "cdnow.html").read_text(encoding="utf-8")
    assert (run.folder / "tracking.png").read_bytes().startswith(b"\x89PNG")
    assert (run.folder / "cdnow.safetensors").stat().st_size < 200_000
    pd.testing.assert_frame_equal(run.again, run.customers)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        current, text = quotes(run_tutorial(Path(scratch))), TEXT
    for phrase, value, _ in current:
        match = find(phrase, text)
        print(f"{phrase}: {value:,.0f}, where the page has {match[1]}")
        text = f"{text[: match.start(1)]}{value:,.0f}{text[match.end(1) :]}"
    if "--write" in sys.argv:
        (ROOT / "docs/tutorial.md").write_text(text, encoding="utf-8")
