"""Points at which to evaluate a posterior, in standard normal units."""

from dataclasses import dataclass
from functools import cache

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class Nodes:
    """K values for log k, and J values of log rate at each. The last axis is B, or 1 for everyone."""

    k: Tensor  # [K, B]
    rate: Tensor  # [J, K, B]
    log_mass: Tensor  # [J, K, 1], adding up to one

    @classmethod
    def stratified(cls, uniform: Tensor, rows: int, columns: int, trim: float = 0.0) -> "Nodes":
        """Random draws, one in each stratum of both axes, from `uniform` [2, B]."""
        row = torch.arange(rows, device=uniform.device)[:, None]
        column = torch.arange(columns, device=uniform.device)[:, None, None]
        k = (row + uniform[0]) / rows
        rate = (column + (uniform[1] + row * (rows - 1) / rows) % 1) / columns
        k, rate = (torch.special.ndtri((trim + (1 - 2 * trim) * u).clamp(1e-9, 1 - 1e-9)) for u in (k, rate))
        return cls(k, rate, rate.new_full((columns, rows, 1), 1 / (rows * columns)).log())


@cache
def grid(rows: int, columns: int, reach: float, device: torch.device) -> Nodes:
    """The trapezoid rule out to `reach`, which converges geometrically on smooth, decaying integrands.

    Each row is shifted by its own fraction of a step, so that the errors at a cliff cancel across rows. A few
    rows are better spent at the Gauss-Hermite nodes, which get the variance of log k, and so `s_k`, right.
    """
    row = torch.arange(rows, dtype=torch.float64, device=device)[:, None]
    column = torch.arange(columns, dtype=torch.float64, device=device)[:, None, None]
    k = reach * ((2 * row + 1) / rows - 1)
    log_mass = -k.square() / 2
    if rows < 8:
        k, mass = (torch.from_numpy(each).to(device)[:, None] for each in hermegauss(rows))
        log_mass = mass.log()
    rate = reach * (2 * (column + (0.5 + GOLDEN * (row - rows // 2)) % 1) / columns - 1)
    return Nodes(k, rate, (-rate.square() / 2).log_softmax(0) + log_mass.log_softmax(0))


@cache
def sobol(dimensions: int, points: int, device: torch.device) -> Tensor:
    """[dimensions, points] fixed uniforms that cover the cube evenly, each in the middle of its stratum."""
    drawn = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0).draw(points, dtype=torch.float64)
    rank = drawn[drawn[:, 0].argsort()].argsort(0).argsort(0)
    return ((rank.T.double() + 0.5) / points).contiguous().to(device)
