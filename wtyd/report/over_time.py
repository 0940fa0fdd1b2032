"""Figures with time along the bottom."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wtyd.data.calendar import Calendar
from wtyd.durations import YEAR
from wtyd.predict.timeline import alive_over_time
from wtyd.report.chart import BLUE, GREY, INK, ORANGE, PALE, WIDTH, count_axis, drawable, legend, panel, time_axis
from wtyd.report.context import Context


def tracking(chart: Figure, context: Context) -> None:
    track, axes = context.tracking, panel(chart, "", "Repeat purchases so far")
    dates, known = track.calendar.dates(track.times), len(track.fitted)
    axes.plot(dates, track.actual, color=INK, label="Actual")
    axes.plot(dates[:known], track.fitted, color=PALE, label="Fitted", zorder=1.9)
    if context.checked:
        holdout, start = context.checked.summary["holdout"], track.forecast[0]
        axes.plot(dates[known - 1 :], track.forecast, color=BLUE, label="Forecast")
        naive = start + np.array([0, holdout["naive_predicted"]])
        axes.plot(dates[[known - 1, -1]], naive, color=ORANGE, ls=":", label="Past pace")
    _finish(axes, track.calendar, track.times)
    legend(axes)


def tracking_by_period(chart: Figure, context: Context) -> None:
    track = context.tracking
    period = {1.0: "a day", 7.0: "a week"}.get(track.period, f"per {track.period:.3g} days")
    axes, known = panel(chart, "", f"Repeat purchases {period}"), len(track.fitted)

    def draw(times: np.ndarray, totals: np.ndarray, **look: Any) -> None:
        lengths = np.diff(times).clip(min=1e-9)
        dates, pace = track.calendar.dates(times[1:] - lengths / 2), np.diff(totals) * track.period / lengths
        axes.plot(dates, pace, marker="o" if len(pace) == 1 else "", **look)

    draw(track.times, track.actual, color=INK, lw=1.1, label="Actual")
    draw(track.times[:known], track.fitted, color=PALE, label="Fitted", zorder=1.9)
    if context.checked:
        draw(track.times[known - 1 :], track.forecast, color=BLUE, label="Forecast")
    _finish(axes, track.calendar, track.times)
    legend(axes)


def forecast(chart: Figure, context: Context) -> None:
    (by, table), calendar = context.forecast, context.calendar
    axes, times = panel(chart, "", f"Purchases a {by}"), np.append(calendar.cutoff, table["end"])
    pace = table["purchases"] / table["days"] * (YEAR / 12 if by == "month" else YEAR)
    dates = calendar.dates(times)
    axes.bar(dates[:-1], pace, np.diff(dates), align="edge", color=BLUE, edgecolor="white", lw=min(1, 20 / len(pace)))
    time_axis(axes, calendar, times[0], times[-1])
    count_axis(axes.yaxis)


def timelines(chart: Figure, context: Context) -> None:
    sample, calendar, examples = context.base.sample, context.calendar, context.examples
    height = 0.75 + 0.85 * len(examples)
    chart.set_size_inches(WIDTH, height)
    margins = {"left": 0.145, "right": 0.945, "bottom": 0.45 / height, "top": 1 - 0.6 / height, "hspace": 0.65}
    rows = chart.subplots(len(examples), squeeze=False, sharex=True, gridspec_kw=margins)[:, 0]
    for axes, (kind, row) in zip(rows, examples.items(), strict=True):
        customer = sample[np.arange(len(sample)) == row]
        path = alive_over_time(context.fitted, customer, context.base.options.variational, points=60)
        axes.plot(path["date"].to_numpy(), path["p_alive"].to_numpy(), color=BLUE, lw=1.4)
        axes.plot(calendar.dates(customer.times), np.zeros(len(customer.times)), "|", color=INK, clip_on=False)
        name = drawable(str(context.scores["customer_id"][row]))
        axes.set_title(f"{kind}: customer {name}", loc="left", size=9.5, pad=4)
        axes.set_yticks([0, 1], ["0", "100%"])
        axes.set_ylim(0, 1.05)
        _shade_holdout(axes, calendar)
    start = sample.first_time[list(examples.values())].min()
    time_axis(rows[-1], calendar, start - max((calendar.end - start) / 50, 1e-3), calendar.end)


def training(chart: Figure, context: Context) -> None:
    """The two curves differ in level, and only their changes matter, so each is shown from its own start."""
    axes = panel(chart, "Training step", "Gain, in nats a customer")
    curves = (("train/bound", "Training bound", PALE), ("validation/log_predictive", "Validation", BLUE))
    for key, label, color in curves:
        if rows := [(row["step"], row[key]) for row in context.fitted.record["curve"] if key in row]:
            steps, values = np.transpose(rows)
            axes.plot(steps, values - values[0], ".-", color=color, label=label)
    if best := context.summary["best_step"]:
        axes.axvline(best, color=GREY, ls=":", label="Step kept")
    axes.locator_params(nbins=5)
    legend(axes)


def _finish(axes: Axes, calendar: Calendar, times: np.ndarray) -> None:
    _shade_holdout(axes, calendar)
    time_axis(axes, calendar, times[0], times[-1])
    count_axis(axes.yaxis)
    axes.set_ylim(bottom=0)


def _shade_holdout(axes: Axes, calendar: Calendar) -> None:
    if calendar.holdout:
        axes.axvspan(*calendar.dates(np.array([calendar.cutoff, calendar.end])), color="#f0f3f7", zorder=0)
