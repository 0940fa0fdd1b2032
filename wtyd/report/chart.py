"""The look that all figures share, and the ways in which they are shown."""

import base64
import datetime
import io
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import FixedFormatter, FixedLocator, LogLocator, MaxNLocator, NullLocator

from wtyd.data.window import Window

INK, GREY, MIST = "#1d2733", "#66717f", "#e4e8ed"
BLUE, PALE, ORANGE, GREEN = "#1f66c1", "#8db4e6", "#d0601a", "#2e8b6a"
FONT = "DejaVu Sans"  # ships with matplotlib
WIDTH = 5.0  # inches: half a desktop page, and still legible when it is a phone's whole width

_STYLE: dict[str, Any] = {
    "font.family": FONT,
    "font.size": 10,
    "text.color": INK,
    "text.parse_math": False,  # a customer's id may hold dollar signs
    "axes.edgecolor": "#b8c0ca",
    "axes.labelcolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.axisbelow": True,
    "axes.titley": 1.0,  # a title that places itself measures every tick first
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": MIST,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "ytick.major.size": 0,
    "lines.linewidth": 1.8,
    "legend.frameon": False,
    "legend.fontsize": 9.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "wtyd",  # the same findings give the same bytes
}


def house_style() -> AbstractContextManager[None]:
    return matplotlib.style.context(["default", _STYLE])


class Chart(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        with house_style():
            return self._saved(format="png", dpi=130)

    def data_uri(self) -> str:
        """As SVG whose text the browser sets in the page's own font. Call it within `house_style`."""
        svg = self._saved(format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        svg = svg[svg.index(b"<svg") :].replace(f"'{FONT}'".encode(), b"system-ui, sans-serif")
        return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"

    def _saved(self, **options: Any) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, **options)
        return buffer.getvalue()


def panel(chart: Figure, x: str, y: str, width: float = 0.8) -> Axes:
    """Margins are fixed, since a layout engine would draw everything twice."""
    return chart.add_axes((0.145, 0.15, width, 0.65), xlabel=x, ylabel=y)


def legend(axes: Axes, **look: Any) -> None:
    """In a row between the title and the plot, where it can hide nothing."""
    look = {"handlelength": 1.3, "columnspacing": 1.2} | look
    axes.legend(loc="lower left", bbox_to_anchor=(-0.17, 1), ncols=5, **look)


def count_axis(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(_short)


def percent_axis(axis: Axis) -> None:
    fixed_ticks(axis, [0, 0.25, 0.5, 0.75, 1], ["0", "25%", "50%", "75%", "100%"])


def fixed_ticks(axis: Axis, places: Iterable[float], labels: Sequence[str]) -> None:
    """As `set_ticks`, which would build every tick at once."""
    axis.set_major_locator(FixedLocator(list(places)))
    axis.set_major_formatter(FixedFormatter(labels))


def log_axis(axis: Axis, low: float, high: float) -> None:
    """Plain numbers for ticks, whether the range spans a few percent or many powers of ten."""
    name = "x" if axis is axis.axes.xaxis else "y"
    axis.axes.set(**{f"{name}scale": "log", f"{name}lim": (low, high)})
    if high < 8 * low:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=7))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(_short)


def time_axis(axes: Axes, window: Window, start: float, end: float) -> None:
    """Dates, or the log's own plain numbers. `start` and `end` are days since 1970."""
    axes.set_xlim(*window.dates(np.array([start, end])))
    if not window.time_unit_days:
        ticks = AutoDateLocator(datetime.UTC, minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(ticks)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(ticks, datetime.UTC, show_offset=end - start < 366))


def drawable(text: str, most: int = 20) -> str:
    """A user's text, cut short, with an escape for each character that the font lacks."""
    font = get_font(findfont(FontProperties(family=[FONT])))
    shown = "".join(c if c.isprintable() and font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text[: most + 1])
    return shown if len(shown) <= most else f"{shown[: most - 1]}…"


def _short(value: float, _position: float) -> str:
    for size, letter in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{letter}"
    return f"{value:g}"
