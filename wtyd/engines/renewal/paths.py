"""Future purchases simulated with fixed noise, so that a forecast is the same every time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wtyd.engines.renewal.state import ForecastState
from wtyd.numerics import fast_math
from wtyd.numerics.nodes import sobol
from wtyd.numerics.tables import bisect

NOISE_COLUMNS = 256
WAITS_A_DRAW = 4


@dataclass(frozen=True)
class Purchases:
    """A run of N successive purchases on each of R paths, for the b customers in `rows`."""

    rows: Tensor  # [b]
    number: Tensor  # [N, 1], from 1
    wait: Tensor  # [N, R, b] days from now, at most the horizon
    inside: Tensor  # [N, R, b] one if it falls within the horizon, else zero
    chance: Tensor  # [R, b] the path's weight
    survival: Tensor  # [N, R, b] the chance that the customer lasts to make it


def median_wait(draws: ForecastState) -> Tensor:
    """[B] the median number of days to the next purchase, given that there is one."""
    paths = len(draws.k)
    root = sobol(2, WAITS_A_DRAW * paths, draws.k.device)[1].view(paths, -1).T[..., None].float()
    wait = draws.wait(root.square())  # crowded at short waits, which are all that a fickle customer makes
    weight = (root * draws.survival(wait).clamp(min=1e-30)).flatten(0, 1)
    log_wait = torch.log(wait.clamp(min=1e-12)).flatten(0, 1)
    low, high = log_wait.amin(0), log_wait.amax(0)
    low = low.maximum(high - 25)

    def by_then(log_days: Tensor) -> Tensor:
        return fast_math.at_most(log_wait, log_days).mul_(weight).sum(0)

    return bisect(by_then, weight.sum(0) / 2, low, high, steps=12).exp()
