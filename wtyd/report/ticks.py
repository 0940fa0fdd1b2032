"""Ticks for the page. Matplotlib builds five artists for each of its own, which is half the time of a report."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axis import Axis, XAxis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.transforms import IdentityTransform


@contextmanager
def light_ticks(figure: Figure) -> Iterator[None]:
    """Meanwhile, each axis is drawn by a stand-in. The figure is left as it was, for those who would restyle it."""
    with ExitStack() as undo:
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                undo.callback(axes.add_artist(_Ticks(axis)).remove)
                undo.callback(axis.set_visible, True)
                axis.set_visible(False)
        yield


class _Ticks(Artist):
    """An axis's label and its ticks' labels, with marks below an x axis and grid lines across a y axis."""

    zorder = 0.5

    def __init__(self, axis: Axis) -> None:
        super().__init__()
        self.axis = axis

    def draw(self, renderer: RendererBase) -> None:
        axis, box, style = self.axis, self.axis.axes.bbox, matplotlib.rcParams
        values, formatter, across = axis.get_majorticklocs(), axis.get_major_formatter(), isinstance(axis, XAxis)
        places = axis.axes.transData.transform(np.column_stack([values, values]))[:, 0 if across else 1]
        low, high = box.intervalx if across else box.intervaly
        text, pen = Text(color=style["xtick.color"]), renderer.new_gc()
        text.set_figure(self.figure)
        pen.set_foreground(style["xtick.color" if across else "grid.color"])
        pen.set_linewidth(0.8)

        def write(x: float, y: float, label: str, **look: object) -> None:  # an SVG's units are points
            text.update({"position": (x, y), "text": label} | look)
            text.draw(renderer)

        size = axis.get_tick_params().get("labelsize", style["font.size"])
        for place, label in zip(places, formatter.format_ticks(list(values)), strict=True):
            if not low - 0.01 <= place <= high + 0.01:
                continue
            if across:
                renderer.draw_path(pen, Path([(place, box.y0), (place, box.y0 - 3.5)]), IdentityTransform())
                write(place, box.y0 - 7, label, ha="center", va="top", size=size)
            elif axis.get_label_position() == "right":  # a colour bar
                write(box.x1 + 3.5, place, label, ha="left", va="center_baseline")
            else:
                renderer.draw_path(pen, Path([(box.x0, place), (box.x1, place)]), IdentityTransform())
                write(box.x0 - 3.5, place, label, ha="right", va="center_baseline")
        if across:
            write((low + high) / 2, box.y0 - 21, axis.get_label_text(), ha="center", va="top", size=style["font.size"])
            write(high, box.y0 - 21, formatter.get_offset(), ha="right")
        else:
            write(
                3, (low + high) / 2, axis.get_label_text(), ha="center", va="top", rotation=90, rotation_mode="anchor"
            )
