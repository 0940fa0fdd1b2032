"""The renewal function: the mean of Eq. 2's count, in a stretch of time that starts with a purchase.

The renewal equation is solved once for each law, on a grid of k and time. Unlike McShane's alternating
series this holds for any law and keeps its digits at large counts.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from wtyd.model.renewal.base import Renewal
from wtyd.numerics.tables import Surface, bisect

_K_NODES = np.arange(1, 65) / 24  # values of 1 / sqrt(k), with k = 1 among them
SMALLEST_K = float(_K_NODES[-1] ** -2)
"""Forecasts raise k to this, about 0.14: the expected count grows without limit as k goes to zero."""


def expected_renewals(renewal: Renewal, x: Tensor, k: Tensor) -> Tensor:
    """The mean count in `x` mean gaps."""
    return (x + _excess(renewal.frozen())(k.rsqrt(), _warp(x))).clamp(min=0)


def _warp(x: Tensor) -> Tensor:
    """Grid positions: even in log x, and far denser from the first mean gap on, where regular buyers' steps lie."""
    return torch.log(x.clamp(min=1e-30)) + 18 * torch.log1p(x / 0.3)


@lru_cache(maxsize=16)
def _excess(renewal: Renewal) -> Surface:
    """The count less x. It levels off, so holding it at the table's edge gives the right asymptote."""
    span = (-16.0, 122.0)
    target = torch.linspace(*span, 384, dtype=torch.float64)
    x = np.append(0, bisect(lambda at: _warp(at.exp()), target, -20, 10, steps=50).exp().numpy())
    log_w = np.linspace(-24, np.log(x[-1]), 8192)
    w = np.exp(log_w)
    k = torch.from_numpy(_K_NODES**-2)[:, None]
    ended = -renewal.log_survival(torch.from_numpy(np.log(x[1:])), k).expm1()
    survival = renewal.log_survival(torch.from_numpy(log_w), k).exp().numpy()
    area = np.cumsum((survival[:, 1:] + survival[:, :-1]) / 2 * np.diff(w), axis=1) + w[0]
    lags = (x[1:, None] - x).clip(min=0)

    counts = []
    for row in range(len(k)):
        # The chance of any purchase by x sums, over cells, purchases there times the chance of none since.
        since = -np.diff(np.interp(lags, np.append(0, w[1:]), np.append(0, area[row])), axis=1) / np.diff(x)
        steps = torch.linalg.solve_triangular(torch.from_numpy(since), ended[row, :, None], upper=False)
        counts.append(steps[:, 0].cumsum(0))
    return Surface(torch.stack(counts) - torch.from_numpy(x[1:]), (_K_NODES[0], _K_NODES[-1]), span)
