"""The figure of the mixture's classes: habitual buyers, and those on each cycle."""

import numpy as np
from matplotlib.figure import Figure

from wtyd.model.schedules.cycles import Cycle
from wtyd.report.chart import BLUE, PALE, fixed_ticks, legend, panel, percent_axis
from wtyd.report.context import Context

BAR = 0.38  # of the distance between classes


def has_classes(context: Context) -> bool:
    return "p_schedule" in context.scores


def classes(chart: Figure, context: Context) -> None:
    """Each class's share of the customers and of the forecast. A customer counts by their chance of being in it."""
    scores, cycles = context.scores, context.fitted.population.structure.cycles
    on_schedule = scores["p_schedule"].to_numpy()
    members = np.stack([1 - on_schedule, *(on_schedule * (scores["cycle"] == each).to_numpy() for each in cycles)])
    axes, places = panel(chart, "", "Share"), np.arange(len(members))
    bars = (
        ("Customers", np.ones(len(scores)), PALE, -BAR / 2),
        ("Expected purchases", scores["expected_purchases"].to_numpy(), BLUE, BAR / 2),
    )
    for label, weights, colour, shift in bars:
        axes.bar(places + shift, members @ weights / max(weights.sum(), 1e-12), BAR, color=colour, label=label)
    fixed_ticks(axes.xaxis, places, ["By habit", *(f"Every\n{Cycle.parse(each).words}" for each in cycles)])
    percent_axis(axes.yaxis)
    legend(axes)
