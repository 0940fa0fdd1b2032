"""The report as one self-contained page. Its words and layout are in page.html."""

import gc
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from wtyd.atomic import atomic_path
from wtyd.data.reading import Reading
from wtyd.evaluation.headlines import for_a_manager, headlines
from wtyd.evaluation.summary import Evaluation
from wtyd.evaluation.verdict import compare_rankings
from wtyd.predict.customers.segments import RULES
from wtyd.report.figures import CATALOGUE, Figures


def write_report(evaluation: Evaluation, path: Path) -> dict[str, Figure]:
    """Returns the figures that show only aggregates over the base, and so may be shared."""
    with atomic_path(path) as scratch, _no_collection():
        figures = Figures(evaluation)
        scratch.write_text(_render(figures), encoding="utf-8")
    return {name: figure for name, figure in figures.items() if not CATALOGUE[name].personal}


@contextmanager
def _no_collection() -> Iterator[None]:
    """Drawing makes many objects and little garbage, and each full collection goes through all of torch's."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _render(figures: Figures) -> str:
    environment = Environment(
        loader=PackageLoader("wtyd.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # which would cost more than it saves in one rendering
    )
    context = figures.context
    summary, scores = context.summary, context.scores
    environment.filters |= {
        "whole": "{:,.0f}".format,
        "percent": "{:.0%}".format,
        "digits": _digits,
        "compact": _compact,
        "date": context.window.show,
    }
    best = context.base.best
    return environment.get_template("page.html").render(
        summary,
        opening=(opening := for_a_manager(summary)),
        headlines=[line for line in headlines(summary) if not any(line in each for each in opening)],
        rankings=compare_rankings(summary["holdout"] or summary["backtest"] or {}),
        measure=context.measure,
        segment_rules=RULES,
        figures=figures,
        pictures=figures.data_uris(),
        business=context.business if "business" in figures else None,
        check=summary["holdout"] or summary["backtest"],
        sampled=len(scores) if len(scores) < summary["customers"] else None,
        period=context.broad.name or "period",
        periods=context.forecast.to_dict("records"),
        best=best.assign(last=context.window.cutoff - best["total_time"] + best["recency"]).to_dict("records"),
        notes=_reading_notes(summary["data"]["reading"]),
    )


def _reading_notes(reading: dict[str, Any]) -> list[str]:
    if "rows" not in reading:  # a store that another program wrote
        return []
    return Reading(reading["columns"], Counter(reading["counts"], rows=reading["rows"])).notes()


def _digits(value: float) -> str:
    """Three significant digits, and all of a large number's."""
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:.3g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def _compact(value: float) -> str:
    for size, letter in ((1e12, "T"), (1e9, "B"), (1e6, "M")):
        if value >= size:
            return _digits(value / size) + letter
    return f"{value:,.0f}"
