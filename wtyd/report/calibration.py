"""Figures that set groups of customers' forecasts against what they went on to do."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wtyd.report.chart import BLUE, GREY, INK, count_axis, fixed_ticks, legend, panel, percent_axis
from wtyd.report.context import Context

SMALLEST_GROUP = 10
OVERDUE = np.array([0, 1, 2, 4, 8, 16])


def by_frequency(chart: Figure, context: Context) -> None:
    groups = _grouped(context.outcomes, "frequency", _frequency_starts(context.outcomes["frequency"]))
    low, high = groups["frequency"].min(), groups["frequency"].max()
    labels = [f"{a}" if a == b else f"{a}\N{EN DASH}{b}" for a, b in zip(low, high, strict=True)]
    if low.iloc[-1] < high.iloc[-1]:
        labels[-1] = f"{low.iloc[-1]}+"
    axes = panel(chart, "Repeat purchases before the cutoff", "Average purchases after it")
    _bars(axes, labels, groups["actual"].mean(), groups["expected_purchases"].mean())
    count_axis(axes.yaxis)


def comebacks(chart: Figure, context: Context) -> None:
    outcomes = context.outcomes.query("frequency >= 2").eval("bought = actual > 0")
    groups = _grouped(outcomes, "overdue", OVERDUE)
    starts = [OVERDUE[np.searchsorted(OVERDUE, low, "right") - 1] for low in groups["overdue"].min()]
    labels = [*(f"{a}\N{EN DASH}{b}" for a, b in itertools.pairwise(starts)), f"{starts[-1]}+"]
    axes = panel(chart, "Silence at the cutoff, in a customer's own mean gaps", "Share who bought again")
    _bars(axes, labels, groups["bought"].mean(), groups["p_active"].mean())
    axes.set_ylim(0, 1)
    percent_axis(axes.yaxis)


def _bars(axes: Axes, labels: list[str], actual: pd.Series, forecast: pd.Series) -> None:
    places = np.arange(len(labels))
    axes.bar(places - 0.19, actual, 0.38, color=INK, label="Actual")
    axes.bar(places + 0.19, forecast, 0.38, color=BLUE, label="Forecast")
    fixed_ticks(axes.xaxis, places, labels)
    if sum(map(len, labels)) >= 30:
        axes.tick_params("x", labelsize=8)
    legend(axes)


def of_p_active(chart: Figure, context: Context) -> None:
    outcomes = context.outcomes.assign(bought=context.outcomes["actual"] > 0)
    groups = _grouped(outcomes, "p_active", np.arange(10) / 10)
    share, size = groups["bought"].mean(), groups.size()
    # Wilson's interval, which keeps its width where all of a group bought, or none.
    centre, reach = (share * size + 2) / (size + 4), 2 * np.sqrt(share * (1 - share) * size + 1) / (size + 4)
    axes, chance = panel(chart, "Forecast chance of buying", "Share who bought"), groups["p_active"].mean()
    axes.plot(chance, share, "o", color=BLUE, clip_on=False, zorder=3, label="Groups of customers")
    axes.plot([0, 1], [0, 1], color=GREY, lw=1, ls="--", label="A perfect forecast")
    axes.vlines(chance, centre - reach, centre + reach, color=BLUE, lw=1.2)
    axes.set(xlim=(0, 1), ylim=(0, 1))
    percent_axis(axes.xaxis)
    percent_axis(axes.yaxis)
    legend(axes)


def _frequency_starts(frequency: pd.Series) -> np.ndarray:
    """Up to eight groups, wider towards the heavy buyers."""
    low, high = frequency.min(), max(frequency.quantile(0.98), frequency.min() + 7)
    return np.unique(low + np.maximum(np.arange(8), np.geomspace(1, high - low + 1, 8).round() - 1))


def _grouped(outcomes: pd.DataFrame, by: str, starts: np.ndarray) -> "pd.api.typing.DataFrameGroupBy":
    """A group too small to judge joins its neighbour."""
    values, kept = outcomes[by].to_numpy(), [-np.inf]
    for start in starts:
        if min(np.sum((values >= kept[-1]) & (values < start)), np.sum(values >= start)) >= SMALLEST_GROUP:
            kept.append(start)
    return outcomes.groupby(np.digitize(values, kept))
