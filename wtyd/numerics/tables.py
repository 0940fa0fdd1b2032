"""Smooth functions tabulated once and read by interpolation, and the root finder that fills them."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import grid_sample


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
