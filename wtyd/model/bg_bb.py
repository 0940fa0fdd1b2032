"""The BG/BB of Fader, Hardie and Shang (2010), in closed form. Time is counted in periods.

In each period a customer first leaves with a chance that is Beta(gamma, delta) over the base, and if still there
buys with a chance that is Beta(alpha, beta). A history is x purchases in n periods, the last in period t_x.
"""

import math
from typing import Any

import numpy as np
import scipy
import torch
from scipy.special import betainc, betaln, expit
from torch import Tensor, nn

from wtyd.data.histories import Histories

NAMES = ("alpha", "beta", "gamma", "delta")
LOG_BOUNDS = (math.log(1e-3), math.log(1e5))


class BgBb(nn.Module):
    """Holds the logs of the four parameters. Arrays of histories are int64 [B]."""

    logs: Tensor

    def __init__(self, period_days: float = 1.0) -> None:
        super().__init__()
        self.period_days = period_days
        self.register_buffer("logs", torch.zeros(4, dtype=torch.float64))

    @property
    def device(self) -> torch.device:
        return self.logs.device

    def values(self) -> dict[str, float]:
        return dict(zip(NAMES, self.logs.exp().tolist(), strict=True))

    def counts(self, histories: Histories) -> np.ndarray:
        """[3, B] x, t_x and n."""
        periods = torch.stack([histories.recency, histories.total_time]) / self.period_days
        return torch.cat([histories.frequency[None], periods.round().long()]).cpu().numpy()

    def fit(self, x: np.ndarray, t_x: np.ndarray, n: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, bool]:
        """Maximize the likelihood. Returns the information [4, 4] in the logs, and whether the top was reached."""
        share = torch.from_numpy(weight / weight.sum())

        def loss(logs: Tensor) -> Tensor:
            return -share @ torch.logaddexp(*_log_joint(logs.exp(), x, t_x, n))

        def with_slope(logs: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = torch.autograd.functional.vjp(loss, torch.from_numpy(logs))
            return value.item(), slope.numpy()

        start = np.log([1, max(t_x @ weight / (x @ weight) - 1, 1), 1, max(share.numpy() @ n / 2, 1)])
        options = {"ftol": 1e-14, "gtol": 1e-8}
        best = scipy.optimize.minimize(with_slope, start, jac=True, bounds=[LOG_BOUNDS] * 4, options=options)
        self.logs.copy_(torch.from_numpy(best.x))
        bends = np.array([with_slope(best.x + step)[1] - with_slope(best.x - step)[1] for step in 1e-4 * np.eye(4)])
        information = weight.sum() * (bends + bends.T) / 4e-4
        return information, bool(np.abs((best.x - best.jac).clip(*LOG_BOUNDS) - best.x).max() < 1e-4)

    def score(
        self, x: np.ndarray, t_x: np.ndarray, n: np.ndarray, periods: int, discount: float, interval: float
    ) -> dict[str, Any]:
        """The columns of `Engine.score`, over `periods` periods with a `discount` factor for each.

        The rates are purchases a period.
        """
        values = self.logs.exp().cpu()
        alive, gone = _log_joint(values, x, t_x, n)
        log_likelihood = torch.logaddexp(alive, gone)
        shifted = torch.logaddexp(*_log_joint(values + torch.eye(4)[0], x, t_x, n))
        alpha, beta, *_ = values.tolist()
        a, b, here = alpha + x, beta + n - x, (alive - log_likelihood).exp().numpy()
        ahead = np.arange(1, periods + 2)[:, None]
        staying = here * self.survival(n, ahead)  # [periods + 1, B] the chance of being there in each
        by_period, chance = staying[:-1] * a / (a + b), a / (a + b)
        mean = by_period.sum(0)
        pairs = 2 * (a + 1) / (a + b + 1) * ((ahead[:-1] - 1) * by_period).sum(0)
        p_active, low, high = _count(a, b, staying[:-1], (1 - interval) / 2)
        return {
            "p_alive": staying[0],
            "p_active": p_active,
            "expected_purchases": mean,
            "discounted_purchases": (discount ** (ahead[:-1] - 0.5) * by_period).sum(0),
            "variance": (mean + pairs - mean**2).clip(min=0),
            "purchases_low": low,
            "purchases_high": high,
            "p_alive_at_horizon": staying[-1],
            "rate": (shifted - log_likelihood).exp().numpy() * alpha / (alpha + beta),
            "log_likelihood": log_likelihood.numpy(),
            "by_period": by_period.T,
            "p_alive_now": here,
            "rate_if_alive": chance,
        }

    def log_likelihood(self, x: np.ndarray, t_x: np.ndarray, n: np.ndarray) -> Tensor:
        return torch.logaddexp(*_log_joint(self.logs.exp().cpu(), x, t_x, n))

    def last_period(self, x: np.ndarray, t_x: np.ndarray, n: np.ndarray) -> Tensor:
        """[n.max() + 1, B] the chance that each period was a customer's last, where n stands for n or later."""
        alpha, beta, gamma, delta = self.logs.exp().tolist()
        last = np.arange(n.max() + 1)[:, None]
        buying = betaln(alpha + x, beta + (last - x).clip(min=0))
        log_mass = np.where((last >= t_x) & (last <= n), buying + betaln(gamma + (last < n), delta + last), -np.inf)
        return torch.from_numpy(log_mass).softmax(0)

    def survival(self, n: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """The chance that someone who was there in period n is there `ahead` periods later."""
        *_, gamma, delta = self.values().values()
        return np.exp(betaln(gamma, delta + n + ahead) - betaln(gamma, delta + n))

    def discounted_periods(self, n: np.ndarray, discount: float) -> np.ndarray:
        """[B] all the periods that such a customer has left, each discounted from its middle. May be infinite."""
        *_, gamma, delta = self.values().values()
        if discount == 1:
            return (delta + n) / (gamma - 1) if gamma > 1 else np.full(len(n), np.inf)
        # A geometric series, averaged over the chance of leaving; as a 2F1 it is hard near a discount of one.
        ages, age = np.unique(n, return_inverse=True)
        logits = np.arange(-25, 15, 0.01)[:, None]
        mass = np.diff(betainc(gamma, delta + ages, expit(logits[1:] - 0.005)), axis=0, prepend=0, append=1)
        stay = expit(-logits)
        return (mass * stay * discount**0.5 / (1 - stay * discount)).sum(0)[age]

    def median_periods(self, n: np.ndarray, here: np.ndarray) -> np.ndarray:
        """[B] the most periods that a customer lasts with a chance of over a half."""
        periods = np.zeros(len(n))
        rows = np.flatnonzero(here > 0.5)
        for step in 2.0 ** np.arange(30, -1, -1):
            periods[rows] += step * (here[rows] * self.survival(n[rows], periods[rows] + step) > 0.5)
        return periods


def _log_joint(values: Tensor, x: np.ndarray, t_x: np.ndarray, n: np.ndarray) -> tuple[Tensor, Tensor]:
    """[B] the log chances of a history and (being there in period n, having left before)."""
    alpha, beta, gamma, delta = values
    counts, row = np.unique(x, return_inverse=True)
    lived, bought = torch.arange(n.max() + 1.0, dtype=torch.float64), torch.from_numpy(counts)[:, None]
    missed = torch.lgamma(beta + lived)[(lived.long() - bought).clamp(min=0)]
    buying = torch.lgamma(alpha + bought) + missed - torch.lgamma(alpha + beta + lived) - _log_beta(alpha, beta)
    alive = buying + _log_beta(gamma, delta + lived) - _log_beta(gamma, delta)  # [X, N + 1]
    # Leaving after each period from t_x to n - 1. The terms fall, so sums from the far end lose no digits.
    later = (alive + (gamma / (gamma + delta + lived)).log()).flip(1).logcumsumexp(1).flip(1)
    left = torch.from_numpy(t_x < n)
    kept = torch.where(left, later[row, n] - later[row, t_x], -1.0).clamp(max=-1e-300)
    return alive[row, n], later[row, t_x] + torch.where(left, (-kept.expm1()).log(), -1e3)


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    return torch.lgamma(a) + torch.lgamma(b) - torch.lgamma(a + b)


def _count(a: np.ndarray, b: np.ndarray, staying: np.ndarray, tail: float) -> tuple[np.ndarray, ...]:
    """[B] the chance of any purchase and the count's quantiles, where the chance of buying is Beta(a, b)."""
    period = np.arange(1, len(staying) + 1)[:, None]
    arrival = np.exp(betaln(a + 1, b + period - 1) - betaln(a, b))  # that the k-th purchase falls in each period
    p_active, rows = (arrival * staying).sum(0), np.arange(len(a))
    low, high = np.zeros((2, len(a)), np.int64)
    for k in range(1, len(staying) + 1):
        at_least = (arrival * staying[k - 1 :, rows]).sum(0)
        low[rows] += at_least > 1 - tail
        rows, arrival = rows[at_least > tail], arrival[:-1, at_least > tail]
        if not len(rows):
            break
        high[rows] += 1
        arrival = arrival * period[k - 1 : -1] / k * (a[rows] + k) / (a[rows] + b[rows] + period[k - 1 : -1])
    return p_active, low, high
