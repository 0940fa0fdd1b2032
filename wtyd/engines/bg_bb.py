"""The engine of the BG/BB, in which each period is one chance to buy. Everything is in closed form."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.engines.base import NUDGE, Engine, Estimates
from wtyd.engines.options import MOST_PERIODS, ForecastOptions
from wtyd.engines.renewal.draws import LAST_DAY, pick, stratified_uniforms
from wtyd.engines.renewal.remaining import INFINITE, LONGEST
from wtyd.errors import WtydError
from wtyd.inference.parallel import Columns, ProcessGroup
from wtyd.model.bg_bb import LOG_BOUNDS, BgBb

CELLS_AT_ONCE = 2**21  # customers times periods


class BgBbEngine(Engine):
    """Its histories are in days like any others, and have been cut to whole periods by whoever read them."""

    name = "bg_bb"
    histories_for_threads = 2**62  # the distinct histories are few, and the work is NumPy's

    def __init__(self, model: BgBb) -> None:
        self.model, self.days = model, model.period_days

    def log_likelihood(self, histories: Histories) -> Tensor:
        return self.model.log_likelihood(*self.model.counts(histories))

    def score(self, histories: Histories, options: ForecastOptions) -> Columns:
        if options.variational or options.renewal_theory:
            raise WtydError(
                "BG/BB is exact, and has neither variational factors nor renewal theory. Remove that option."
            )
        periods, discount = self._periods(options.horizon), self._discount(options.discount)
        counts, parts = self.model.counts(histories), []
        for some in np.array_split(counts, math.ceil(len(histories) * periods / CELLS_AT_ONCE), axis=1):
            scores = self.model.score(some[0], some[1], some[2], periods, discount, options.interval)
            by_period = scores.pop("by_period")
            if options.period_ends:
                running = np.pad(by_period.cumsum(1), ((0, 0), (1, 0)))
                ends = np.round(np.array([0, *options.period_ends]) / self.days).astype(int).clip(max=periods)
                scores["by_period"] = np.diff(running[:, ends])
            parts.append(scores)
        columns = {name: torch.from_numpy(np.concatenate([part[name] for part in parts])) for name in parts[0]}
        return columns | {name: columns[name] / self.days for name in ("rate", "rate_if_alive")}

    def sample_posterior(
        self, histories: Histories, draws: int, rng: np.random.Generator, variational: bool = False
    ) -> Columns:
        """A customer's lifetime is their last period. As in `score`, they are alive if they are there in the next."""
        x, t_x, n = self.model.counts(histories)
        alpha, beta, gamma, delta = self.model.values().values()
        last = pick(self.model.last_period(x, t_x, n), stratified_uniforms(draws, torch.from_numpy(n), rng))[0].numpy()
        rate = rng.beta(alpha + x, beta + last - x) / self.days
        leaving = rng.beta(gamma, delta + n, last.shape).clip(1e-300, 1 - 1e-16)
        more = np.where(last == n, np.floor(rng.standard_exponential(last.shape) / -np.log1p(-leaving)), 0)
        lifetime = (last + more).clip(max=LAST_DAY / self.days) * self.days
        drawn = {"rate": rate, "lifetime": lifetime, "alive": more > 0}
        return {name: torch.from_numpy(values.T) for name, values in drawn.items()}

    def median_lifetime(self, histories: Histories, scores: Columns) -> np.ndarray:
        # Customers of the same age and P(alive) are many, and share their answer.
        pairs = np.stack([self.model.counts(histories)[2], scores["p_alive_now"].numpy()])
        (age, here), place = np.unique(pairs, axis=1, return_inverse=True)
        return (self.model.median_periods(age, here)[place] * self.days).clip(max=LONGEST)

    def purchases_after(self, histories: Histories, scores: Columns, days: float, discount: float) -> np.ndarray:
        periods = self.model.discounted_periods(self.model.counts(histories)[2], self._discount(discount))
        if np.isinf(periods).any():
            raise WtydError(INFINITE)
        each_period = (scores["p_alive_now"] * scores["rate_if_alive"] * self.days).numpy()
        return each_period * periods - scores["discounted_purchases"].numpy()

    def estimates(self) -> Estimates:
        logs = self.model.logs.cpu().numpy()
        at_bound = np.minimum(logs - LOG_BOUNDS[0], LOG_BOUNDS[1] - logs) < 1e-6
        return Estimates(self.model.values(), logs, at_bound, np.eye(len(logs)))

    def total_gradient(self, histories: Histories, horizon: float, processes: ProcessGroup) -> np.ndarray:
        def log_total(nudge: np.ndarray) -> float:
            model = copy.deepcopy(self.model).cpu()
            model.logs += torch.from_numpy(nudge)
            total = BgBbEngine(model).score(histories, ForecastOptions(horizon))["expected_purchases"].sum()
            return total.clamp(min=1e-300).log().item()

        return (np.array([log_total(nudge) for nudge in NUDGE * np.eye(4)]) - log_total(np.zeros(4))) / NUDGE

    def covered_days(self, horizon: float) -> float:
        return self._periods(horizon) * self.days

    def _periods(self, horizon: float) -> int:
        """The nearest whole number, and at least one."""
        if (periods := max(round(horizon / self.days), 1)) > MOST_PERIODS:
            raise WtydError(f"That is over {MOST_PERIODS:,} periods. Choose a shorter horizon or longer periods.")
        return periods

    def _discount(self, yearly: float) -> float:
        """The factor for one period."""
        return math.exp(-math.log1p(yearly) * self.days / YEAR)
