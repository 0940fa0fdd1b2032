"""Figures of how customers differ. All are binned, so that they stay small and show no one in particular."""

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from wtyd.durations import YEAR
from wtyd.report.chart import BLUE, INK, ORANGE, count_axis, legend, log_axis, panel, percent_axis
from wtyd.report.context import Context

SMALLEST_CELL = 3
RATE, REGULARITY = "Purchases a year while alive", "Regularity"
_BLUES = LinearSegmentedColormap.from_list("wtyd", ["#e3edf9", "#8db4e6", BLUE, "#0d2c57"], N=12)


def p_alive(chart: Figure, context: Context) -> None:
    axes = _histogram(chart, context.scores["p_alive"].clip(0, 1), np.linspace(0, 1, 21), "P(alive)")
    axes.set_xlim(0, 1)
    percent_axis(axes.xaxis)


def rate(chart: Figure, context: Context) -> None:
    rates = context.scores["rate"][context.scores["frequency"] > 0] * YEAR
    edges = _log_edges(rates, 30)
    log_axis(_histogram(chart, rates, edges, RATE).xaxis, edges[0], edges[-1])


def regularity(chart: Figure, context: Context) -> None:
    k = context.regulars["regularity"]
    edges = _log_edges(k, 30)
    axes = _histogram(chart, k, edges, REGULARITY)
    axes.axvline(1, color=ORANGE, ls="--", lw=1.4, label="Buying at random")
    log_axis(axes.xaxis, min(edges[0], 0.8), max(edges[-1], 1.25))
    legend(axes)


def regularity_rate(chart: Figure, context: Context) -> None:
    k, rates = context.regulars["regularity"], context.regulars["rate"] * YEAR
    axes, _ = _plane(chart, k, rates, RATE)
    _trend(axes, k, rates)
    legend(axes)


def regularity_variation(chart: Figure, context: Context) -> None:
    k, variation = context.regulars["regularity"], context.regulars["variation"]
    edges = np.linspace(0, max(1.1 * variation.quantile(0.995), 0.1), _cells(k) + 1)
    axes, _ = _plane(chart, k, variation, "Variation of the gaps", y_edges=edges)
    _trend(axes, k, variation)
    grid = np.geomspace(*axes.get_xlim(), 50)
    theory = context.fitted.population.renewal.squared_variation(torch.from_numpy(grid)).sqrt()
    axes.plot(grid, theory.numpy(), color=INK, ls="--", lw=1.4, label="Theory")
    legend(axes)


def p_alive_plane(chart: Figure, context: Context) -> None:
    scores = context.scores
    _, bar = _plane(chart, scores["regularity"], scores["rate"] * YEAR, RATE, scores["p_alive"])
    bar.mappable.set_clim(0, 1)
    percent_axis(bar.ax.yaxis)


def purchases_plane(chart: Figure, context: Context) -> None:
    scores = context.scores
    _plane(chart, scores["regularity"], scores["rate"] * YEAR, RATE, scores["expected_purchases"])


def _histogram(chart: Figure, values: pd.Series, edges: np.ndarray, label: str) -> Axes:
    axes = panel(chart, label, "Share of customers")
    axes.stairs(np.histogram(values, edges)[0] / len(values), edges, fill=True, color=BLUE)
    count_axis(axes.yaxis)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    return axes


def _plane(
    chart: Figure,
    k: pd.Series,
    y: pd.Series,
    label: str,
    averaged: pd.Series | None = None,
    y_edges: np.ndarray | None = None,
) -> tuple[Axes, Colorbar]:
    """Cells over regularity and `y`, shaded by the mean of `averaged` or else by their number of customers."""
    edges = _log_edges(k, _cells(k)), _log_edges(y, _cells(k)) if y_edges is None else y_edges
    counts = np.histogram2d(k, y, edges)[0]
    shade = counts if averaged is None else np.histogram2d(k, y, edges, weights=averaged)[0] / counts.clip(min=1)
    shade = np.ma.masked_where(counts < SMALLEST_CELL, shade)

    axes = panel(chart, REGULARITY, label, width=0.7)
    mesh = axes.pcolor(*edges, shade.T, cmap=_BLUES, antialiased=False, vmin=0, vmax=max(shade.filled(0).max(), 1e-9))
    axes.set_ylim(edges[1][0], edges[1][-1])
    log_axis(axes.xaxis, edges[0][0], edges[0][-1])
    if y_edges is None:
        log_axis(axes.yaxis, edges[1][0], edges[1][-1])
    bar = chart.colorbar(mesh, chart.add_axes((0.87, 0.15, 0.025, 0.65)))
    bar.ax.spines["outline"].set_visible(False)
    count_axis(bar.ax.yaxis)
    return axes, bar


def _trend(axes: Axes, k: pd.Series, y: pd.Series) -> None:
    groups = pd.DataFrame({"k": k, "y": y}).groupby(k.rank(method="first", pct=True).mul(8).apply(np.ceil)).median()
    axes.plot(groups["k"], groups["y"], ".-", color=ORANGE, label="Median")


def _cells(values: pd.Series) -> int:
    """Along each side of a plane: as many as the customers can fill."""
    return int(np.clip(np.sqrt(len(values)) / 3, 6, 20))


def _log_edges(values: pd.Series, bins: int) -> np.ndarray:
    """Without the most extreme customers, who would squeeze the rest into a corner."""
    low, high = values.quantile([0.003, 0.997]).clip(lower=1e-12)
    return np.geomspace(low / 1.05, high * 1.05, bins + 1)
