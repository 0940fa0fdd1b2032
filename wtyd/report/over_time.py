"""Figures with time along the bottom."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from wtyd.data.window import Window
from wtyd.predict.customers.timeline import alive_over_time
from wtyd.report.chart import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    WIDTH,
    count_axis,
    drawable,
    fixed_ticks,
    legend,
    panel,
    time_axis,
)
from wtyd.report.context import Context


def tracking(chart: Figure, context: Context) -> None:
    track, axes = context.tracking, panel(chart, "", "Repeat purchases so far")
    dates, known = track.window.dates(track.times), len(track.fitted)
    axes.plot(dates, track.actual, color=INK, label="Actual")
    axes.plot(dates[:known], track.fitted, color=PALE, label="Fitted", zorder=1.9)
    if context.checked:
        holdout, start = context.checked.summary["holdout"], track.forecast[0]
        axes.plot(dates[known - 1 :], track.forecast, color=BLUE, label="Forecast")
        naive = start + np.array([0, holdout["naive_predicted"]])
        axes.plot(dates[[known - 1, -1]], naive, color=ORANGE, ls=":", label="Past pace")
    _finish(axes, track.window, track.times)
    legend(axes)


def tracking_by_period(chart: Figure, context: Context) -> None:
    track = context.tracking
    axes, known = panel(chart, "", f"Repeat purchases {context.fine.each}"), len(track.fitted)

    def draw(times: np.ndarray, totals: np.ndarray, **look: Any) -> None:
        lengths = np.diff(times).clip(min=1e-9)
        dates, pace = track.window.dates(times[1:] - lengths / 2), np.diff(totals) * context.fine.length / lengths
        axes.plot(dates, pace, marker="o" if len(pace) == 1 else "", **look)

    draw(track.times, track.actual, color=INK, lw=1.1, label="Actual")
    draw(track.times[:known], track.fitted, color=PALE, label="Fitted", zorder=1.9)
    if context.checked:
        draw(track.times[known - 1 :], track.forecast, color=BLUE, label="Forecast")
    _finish(axes, track.window, track.times)
    legend(axes)


def cohorts(chart: Figure, context: Context) -> None:
    fit, window = context.tracking.fit, context.window
    axes = panel(chart, "", "Repeat purchases a customer")
    for (label, actual, fitted), color in zip(fit.by_cohort(), (INK, BLUE, ORANGE, GREEN, PALE), strict=False):
        begun = np.append(actual[1:] + fitted[1:] > 0, True)
        dates = window.dates(fit.times[begun])
        axes.plot(dates, actual[begun], color=color, lw=1.5, label=label)
        axes.plot(dates, fitted[begun], color=color, lw=1.2, ls="--")
    _finish(axes, window, fit.times)
    legend(axes, handlelength=0.8, columnspacing=0.8, handletextpad=0.4, fontsize=9)


def forecast(chart: Figure, context: Context) -> None:
    table, window = context.forecast, context.window
    axes, times = panel(chart, "", f"Purchases {context.broad.each}"), np.append(window.cutoff, table["end"])
    pace = table["purchases"] / table["days"] * context.broad.length
    dates = window.dates(times)
    axes.bar(dates[:-1], pace, np.diff(dates), align="edge", color=BLUE, edgecolor="white", lw=min(1, 20 / len(pace)))
    time_axis(axes, window, times[0], times[-1])
    count_axis(axes.yaxis)


def business(chart: Figure, context: Context) -> None:
    _past_and_future(chart, context, "Purchases", "total_purchases")


def new_customers(chart: Figure, context: Context) -> None:
    _past_and_future(chart, context, "First purchases", "new_customers")


def _past_and_future(chart: Figure, context: Context, label: str, column: str) -> None:
    outlook, window = context.business, context.window
    axes, periods = panel(chart, "", f"{label} {context.broad.each}"), outlook.periods
    past, future = outlook.past_edges, np.append(window.cutoff, periods["end"])

    def steps(edges: np.ndarray, counts: Any) -> tuple[np.ndarray, np.ndarray]:
        return window.dates(edges.repeat(2)[1:-1]), (np.asarray(counts) / np.diff(edges) * context.broad.length).repeat(
            2
        )

    axes.plot(*steps(past, outlook.past[column]), color=INK, lw=1.3, label="Actual")
    axes.plot(*steps(future, periods[column]), color=BLUE, label="Forecast")
    (dates, low), (_, high) = (steps(future, periods[f"{column}_{side}"]) for side in ("low", "high"))
    axes.fill_between(dates, low, high, color=PALE, alpha=0.4, lw=0, label="Interval")
    if column == "total_purchases":
        axes.plot(*steps(future, periods["purchases"]), color=ORANGE, lw=1.3, label="Known only")
    time_axis(axes, window, past[0], future[-1])
    count_axis(axes.yaxis)
    axes.set_ylim(0, 1.04 * axes.dataLim.y1 or 1)
    legend(axes)


def season(chart: Figure, context: Context) -> None:
    speeds, axes = (
        context.summary["additions"]["season"]["by_week"],
        panel(chart, "", "Pace of buying, against the year's"),
    )
    axes.plot((np.arange(len(speeds)) + 0.5) * 12 / len(speeds), speeds, color=BLUE)
    axes.axhline(1, color=GREY, lw=1, ls="--")
    axes.set(xlim=(0, 12), ylim=(0, 1.1 * max(speeds)))
    count_axis(axes.yaxis)
    if context.window.time_unit_days:
        axes.set_xlabel("Months after time zero, year after year")
    else:
        fixed_ticks(axes.xaxis, np.arange(12) + 0.5, list("JFMAMJJASOND"))


def timelines(chart: Figure, context: Context) -> None:
    sample, window, examples = context.base.sample, context.window, context.examples
    height = 0.75 + 0.85 * len(examples)
    chart.set_size_inches(WIDTH, height)
    margins = {"left": 0.145, "right": 0.945, "bottom": 0.45 / height, "top": 1 - 0.6 / height, "hspace": 0.65}
    rows = chart.subplots(len(examples), squeeze=False, gridspec_kw=margins)[:, 0]
    customers = [sample[np.arange(len(sample)) == row] for row in examples.values()]
    paths = alive_over_time(context.fitted, customers, context.base.options.variational, points=40)
    start = min(customer.times[0] for customer in customers)
    for axes, (kind, row), customer, path in zip(rows, examples.items(), customers, paths, strict=True):
        axes.plot(path["date"].to_numpy(), path["p_alive"].to_numpy(), color=BLUE, lw=1.4)
        axes.plot(window.dates(customer.times), np.zeros(len(customer.times)), "|", color=INK, clip_on=False)
        name = drawable(str(context.scores["customer_id"][row]))
        axes.set_title(f"{kind}: customer {name}", loc="left", size=9.5, pad=4)
        fixed_ticks(axes.yaxis, [0, 1], ["0", "100%"])
        axes.set_ylim(0, 1.05)
        _shade_holdout(axes, window)
        time_axis(axes, window, start - max((window.end - start) / 50, 1e-3), window.end)
        if axes is not rows[-1]:
            axes.xaxis.set_major_formatter(NullFormatter())


def training(chart: Figure, context: Context) -> None:
    """The two curves differ in level, and only their changes matter, so each is shown from its own start."""
    axes = panel(chart, "Training step", "Gain, in nats a customer")
    curves = (("train/bound", "Training bound", PALE), ("validation/log_predictive", "Validation", BLUE))
    for key, label, color in curves:
        if rows := [(row["step"], row[key]) for row in context.fitted.record.curve if key in row]:
            steps, values = np.transpose(rows)
            axes.plot(steps, values - values[0], ".-", color=color, label=label)
    if best := context.summary["best_step"]:
        axes.axvline(best, color=GREY, ls=":", label="Step kept")
    axes.locator_params(nbins=5)
    legend(axes)


def _finish(axes: Axes, window: Window, times: np.ndarray) -> None:
    _shade_holdout(axes, window)
    time_axis(axes, window, times[0], times[-1])
    count_axis(axes.yaxis)
    axes.set_ylim(0, 1.04 * axes.dataLim.y1 or 1)


def _shade_holdout(axes: Axes, window: Window) -> None:
    if window.holdout:
        axes.axvspan(*window.dates(np.array([window.cutoff, window.end])), color="#f0f3f7", zorder=0)
