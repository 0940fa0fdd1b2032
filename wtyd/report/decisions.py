"""Figures for those who act on the forecast."""

import numpy as np
from matplotlib.figure import Figure

from wtyd.evaluation.gains import SHARES
from wtyd.report.chart import BLUE, GREEN, GREY, INK, ORANGE, PALE, count_axis, fixed_ticks, legend, panel, percent_axis
from wtyd.report.context import Context

_RANKINGS = {"clv": ("Value", BLUE), "past_spend": ("Past spend", ORANGE), "rfm": ("RFM score", GREEN)}
MOST_QUARTERS = 8


def gains(chart: Figure, context: Context) -> None:
    assert context.checked
    axes = panel(chart, "Share of customers, from the top of the ranking", "Share of the revenue")
    for name, (label, color) in _RANKINGS.items():
        ours = name == "clv"
        axes.plot(SHARES, context.checked.gains[name], color=color, label=label, lw=2 if ours else 1.2, zorder=2 + ours)
    axes.plot([0, 1], [0, 1], color=GREY, lw=1, ls="--", label="At random")
    axes.set(xlim=(0, 1), ylim=(0, 1.02))
    percent_axis(axes.xaxis)
    percent_axis(axes.yaxis)
    legend(axes)


def quarters(chart: Figure, context: Context) -> None:
    table, of = context.business.quarters[:MOST_QUARTERS], context.measure
    axes, places = panel(chart, "Quarter ending", of.capitalize()), np.arange(len(table))
    shift, width = 0.0, 0.6
    if f"last_year_total_{of}" in table:
        shift, width = 0.19, 0.38
        axes.bar(places - shift, table[f"last_year_total_{of}"].fillna(0), width, color=INK, label="A year before")
    axes.bar(places + shift, table[of], width, color=BLUE, label="Known customers")
    axes.bar(places + shift, table[f"total_{of}"] - table[of], width, table[of], color=PALE, label="New")
    labels = [context.window.show(end) for end in table["end"]]
    fixed_ticks(axes.xaxis, places, labels if context.window.time_unit_days else [label[:7] for label in labels])
    if len(table) > 5:
        axes.tick_params("x", labelsize=7)
    count_axis(axes.yaxis)
    legend(axes)
