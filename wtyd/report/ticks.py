"""Ticks for the page. Matplotlib builds five artists for each of its own, which is half the time of a report."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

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
        text, ink, pen = (
            Text(transform=IdentityTransform(), rotation_mode="anchor"),
            renderer.new_gc(),
            renderer.new_gc(),
        )
        ink.set_foreground(style["xtick.color"])
        pen.set_foreground(style["xtick.color" if across else "grid.color"])
        pen.set_linewidth(0.8)

        def write(x: float, y: float, label: str, align: Any, angle: float = 0) -> None:
            """From a point on the baseline, in points. The browser aligns it, so nothing has to be measured."""
            text.set_position((x, y))
            text.set_horizontalalignment(align)
            if label:
                top = renderer.get_canvas_width_height()[1]
                renderer.draw_text(ink, x, top - y, label, text.get_fontproperties(), angle, mtext=text)

        if across:
            write((low + high) / 2, box.y0 - 29, axis.get_label_text(), "center")
        else:
            write(11, (low + high) / 2, axis.get_label_text(), "center", 90)
        text.set_fontsize(axis.get_tick_params().get("labelsize", style["font.size"]))
        for place, label in zip(places, formatter.format_ticks(list(values)), strict=True):
            if not low - 0.01 <= place <= high + 0.01:
                continue
            if across:
                renderer.draw_path(pen, Path([(place, box.y0), (place, box.y0 - 3.5)]), IdentityTransform())
                write(place, box.y0 - 14.5, label, "center")
            elif axis.get_label_position() == "right":  # a colour bar
                write(box.x1 + 3.5, place - 3.5, label, "left")
            else:
                renderer.draw_path(pen, Path([(box.x0, place), (box.x1, place)]), IdentityTransform())
                write(box.x0 - 3.5, place - 3.5, label, "right")
        write(high, box.y0 - 29, formatter.get_offset(), "right")
