"""Smooth functions tabulated once and read by interpolation, and the root finder that fills them."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from wtyd.caching import cached_property


class Surface:
    """Values [R, C] on an even grid, read bilinearly. Past an edge the edge's value holds."""

    def __init__(self, values: Tensor, rows: tuple[float, float], columns: tuple[float, float]) -> None:
        self.values, self.rows, self.columns = values, rows, columns
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __call__(self, row: Tensor, column: Tensor) -> Tensor:
        where = (column.device, column.dtype)
        if where not in self._copies:
            self._copies[where] = self.values.to(*where)[None, None]
        across, down = torch.broadcast_tensors(_unit(column, self.columns), _unit(row, self.rows))
        points = torch.stack([across, down], -1).view(1, 1, -1, 2)
        values = grid_sample(self._copies[where], points, padding_mode="border", align_corners=True)
        return values.view(across.shape)


def _unit(values: Tensor, span: tuple[float, float]) -> Tensor:
    low, high = span
    return (values - (high + low) / 2) * (2 / (high - low))


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise-linear reading of `values` [N] at rising `knots` [N], flat past the ends."""
    knots, values = knots.to(x), values.to(x)
    right = torch.searchsorted(knots, x.contiguous()).clamp(1, len(knots) - 1)
    share = ((x - knots[right - 1]) / (knots[right] - knots[right - 1])).clamp(0, 1)
    return torch.lerp(values[right - 1], values[right], share)


def bisect(
    rising: Callable[[Tensor], Tensor], target: Tensor, low: Tensor | float, high: Tensor | float, steps: int
) -> Tensor:
    """Where a rising elementwise function reaches `target`, between `low` and `high`."""
    left, width = torch.zeros_like(target) + low, high - low
    for _ in range(steps):
        width = width / 2
        left = torch.where(rising(left + width) < target, left + width, left)
    return left + width / 2


LOWEST_OCTAVE = -8
_LOWEST_BITS = (1023 + LOWEST_OCTAVE) << 52


def octave_place(x: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """With knots that split each doubling into even `steps`: the one below `x`, and how far on `x` lies."""
    # The bits of a float64 are its octave, and then 52 that say how far into the octave it lies.
    bits = x.detach().double().clamp(min=2.0**LOWEST_OCTAVE).view(torch.int64) - _LOWEST_BITS
    into_octave = (bits & (2**52 - 1)).mul_(steps)
    below = (bits >> 52).mul_(steps).add_(into_octave >> 52)
    share = into_octave.bitwise_and_(2**52 - 1).to(x.dtype).mul_(2.0**-52)
    if x.requires_grad:
        share = share + (below % steps + steps + share) * (x / x.detach() - 1)
    return below, share


def octave_knot(index: Tensor, steps: int) -> Tensor:
    """The knots of `octave_place`, in float64."""
    return (1 + (index % steps).double() / steps) * (index // steps + LOWEST_OCTAVE).double().exp2()


class Rows:
    """A table whose rows are computed when they are first asked for. Threads may share it."""

    def __init__(self, size: int, device: torch.device) -> None:
        self._lock = threading.Lock()
        self._size, self._device = size, device
        self._table: Tensor | None = None
        self._count = 0

    @cached_property
    def _place(self) -> Tensor:
        return torch.full((self._size,), -1, device=self._device)

    def __call__(self, keys: Tensor, compute: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The table, and the place in it of each of `keys`. `compute` gives the rows of keys that are new."""
        with self._lock:
            place = self._place.index_select(0, keys)
            if self._table is None or (keys.numel() and place.min() < 0):
                new = torch.bincount(keys[place < 0]).nonzero()[:, 0]
                self._place[new] = torch.arange(len(new), device=new.device) + self._count
                self._append(compute(new))
                place = self._place.index_select(0, keys)
            assert self._table is not None
            is_full = self._count == len(self._table)  # even a whole slice would cost its gradient a copy
            return self._table if is_full else self._table[: self._count], place

    def _append(self, rows: Tensor) -> None:
        before, self._count = self._count, self._count + len(rows)
        if self._table is None:
            self._table = rows
        elif rows.requires_grad or self._table.requires_grad:
            self._table = torch.cat([self._table[:before], rows])
        else:
            if self._count > len(self._table):  # with room to spare, since rare rows keep turning up
                known, self._table = self._table, rows.new_empty(5 * self._count // 4, rows.shape[1])
                self._table[:before] = known[:before]
            self._table.data[before : self._count] = rows
