"""Future purchases simulated with fixed noise, so that a forecast is the same every time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from wtyd.inference.posterior.grid import select
from wtyd.model.parameters import take
from wtyd.numerics import fast_math
from wtyd.numerics.nodes import sobol
from wtyd.numerics.tables import bisect
from wtyd.predict.state import ForecastState

NOISE_COLUMNS = 256
FEWEST_CELLS, CELLS_AT_ONCE = 2**15, 2**21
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


def simulate(draws: ForecastState, horizon: float) -> Iterator[Purchases]:
    """Follow a path for each of `draws` until all have passed the horizon.

    Paths are drawn given that they have a purchase in the horizon, and weighted by the chance of that.
    """
    paths, customers = draws.k.shape
    gap, rows = draws.gap, torch.arange(customers, device=draws.k.device)
    chance = gap.chance_within(horizon)[0]
    wait = gap.wait(chance * sobol(2 + NOISE_COLUMNS, paths, rows.device)[1, :, None].float()).clamp(max=horizon)
    k, log_rate, made = draws.k, draws.log_rate[0], 0
    while True:
        number = torch.arange(made + 1, made + len(wait) + 1, device=rows.device)[:, None]
        bounded, made = wait.clamp(max=horizon), made + len(wait)
        present = (take(draws.theta, rows), draws.clock[rows], draws.bought[rows])
        survival = draws.lifetime.survival(*present, bounded, number[..., None] - 1)
        yield Purchases(rows, number, bounded, fast_math.at_most(wait, horizon), chance, survival)

        going = (wait[-1].amin(0) <= horizon).nonzero()[:, 0]
        if not len(going):
            return
        rows, k, log_rate, chance, last = (select(each, going) for each in (rows, k, log_rate, chance, wait[-1]))
        typical = ((horizon - last) * log_rate.exp()).amax(0).median().clamp(max=1e6)  # steps still to go
        stragglers = min(FEWEST_CELLS // k.numel(), 8 * made)
        ahead = max(min(int(typical) + 2, CELLS_AT_ONCE // k.numel()), stragglers, 2)
        noise = _log_noise(paths, rows.device)
        step = torch.arange(made - 1, made - 1 + ahead, device=rows.device) % len(noise)
        gaps = fast_math.exp((draws.renewal.log_quantile(noise[step, :, None], k) - log_rate).clamp_(-60, 60))
        wait = gaps.cumsum_(0).add_(last)


def median_wait(draws: ForecastState) -> Tensor:
    """[B] the median number of days to the next purchase, given that there is one."""
    paths = len(draws.k)
    root = sobol(2, WAITS_A_DRAW * paths, draws.k.device)[1].view(paths, -1).T[..., None].float()
    wait = draws.wait(root.square())  # crowded at short waits, which are all that a fickle customer makes
    weight = (root * draws.survival(wait).clamp(min=1e-30)).flatten(0, 1)
    log_wait = fast_math.log(wait.clamp(min=1e-12)).flatten(0, 1)
    low, high = log_wait.amin(0), log_wait.amax(0)
    low = low.maximum(high - 25)

    def by_then(log_days: Tensor) -> Tensor:
        return fast_math.at_most(log_wait, log_days).mul_(weight).sum(0)

    return bisect(by_then, weight.sum(0) / 2, low, high, steps=12).exp()


@cache
def _log_noise(paths: int, device: torch.device) -> Tensor:
    """[steps, paths] logs of exponential noise. Long paths go round again, each with another path's noise."""
    noise = (-sobol(2 + NOISE_COLUMNS, paths, device)[2:].log()).log().float()
    return torch.cat([noise.roll(turn, 1) for turn in range(min(paths, 32))])
