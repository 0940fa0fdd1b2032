"""A brute-force reference for the whole-period model: dense sums and plain simulation, sharing no code with WTYD.

Everything is in periods. `speed` gives the clock's speed in each period from 0 on.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.special import gammaln, log_ndtr, logsumexp, ndtri


@dataclass
class Reference:
    """Weibull habits, a Pareto lifetime, and log-normal `components`.

    Each component maps the habit's log mean gap to its log odds against the habit, log median and log spread.
    """

    theta: dict[str, float]
    speed: np.ndarray
    components: tuple = ()
    largest_k: float | None = None

    def __post_init__(self):
        self.end = np.cumsum(self.speed)
        self.middle = self.end - self.speed / 2

    def parts(self, k, rate):
        """Each component's weight, log survival, and inverse survival."""
        k = np.maximum((k**-4.0 + self.largest_k**-4.0) ** -0.25 if self.largest_k else k, 0.02)
        scale = np.minimum(np.log(rate) + gammaln(1 + 1 / k), np.log(30) / k + np.log(2))
        laws = [component(-np.log(rate)) for component in self.components]
        total = 1 + sum(np.exp(odds) for odds, _, _ in laws)
        habit = (
            1 / total,
            lambda x: -np.exp(np.minimum(k * (np.log(x) + scale), 600)),
            lambda s: np.exp(np.minimum(np.log(-np.log(s)) / k - scale, 60)),
        )
        return [habit] + [
            (
                np.exp(odds) / total,
                lambda x, median=median, spread=spread: log_ndtr((median - np.log(x)) / spread),
                lambda s, median=median, spread=spread: np.exp(np.minimum(median - spread * ndtri(s), 60)),
            )
            for odds, median, spread in laws
        ]

    def lasts(self, age):
        return (1 + age / self.theta["r_tau"]) ** -self.theta["s_tau"]

    def joint(self, bought, now, log_k, log_rate, every=1):
        """The log density of the history with each pair of values: in all, and alive.

        With `every` above one the sum over the day of leaving is rough, which does to find the peak.
        """
        k, rate, theta = np.exp(log_k), np.exp(log_rate), self.theta
        parts = self.parts(k, rate)

        def log_survival(start, period):
            length = self.end[period] - self.middle[start]
            return reduce(np.logaddexp, (np.log(weight) + log_above(length) for weight, log_above, _ in parts))

        openings = {start: log_survival(start, start) for start in bought}

        def survival(start, period):
            """Given that the gap outlasts its own period, which a fast habit on a fast clock all but never does."""
            return np.exp(log_survival(start, period) - openings[start]) + 1e-300

        density = sum(
            shape * np.log(inverse * x) - inverse * x - gammaln(shape)
            for x, shape, inverse in ((k, theta["s_k"], theta["r_k"]), (rate, theta["s_lambda"], theta["r_lambda"]))
        )
        for a, b in pairwise(bought):
            density = density + np.log(np.maximum(survival(a, b - 1) - survival(a, b), 1e-300))
        born, last = bought[0], bought[-1]
        alive = self.lasts(now - born) * survival(last, now)
        waits = np.unique(np.r_[np.arange(min(every, now - last)), np.arange(0, now - last, every), now - last])
        leaves = -np.diff(self.lasts(last - born + waits))
        gone = sum(chance * survival(last, last + wait) for wait, chance in zip(waits, leaves, strict=False))
        return density + np.log(alive + gone), density + np.log(alive)

    def answers(self, bought, now, horizon, draws=20_000, size=96, seed=0):
        """For a customer who bought in these periods, seen through period `now`."""
        # A Gamma with a small shape has much of its mass at absurdly slow rates, so that axis is even in asinh.
        slowest = min(-30, -12 / self.theta["s_lambda"])
        axes = [
            np.linspace(-16, np.log(1000), 60),
            np.linspace(np.arcsinh(max(slowest, -600) / 8), np.arcsinh(0.5), 160),
        ]
        for zoom in (True, True, False):
            joint = self.joint(bought, now, axes[0][:, None], 8 * np.sinh(axes[1]), 25 if zoom else 1)
            total, alive = (each + np.log(8 * np.cosh(axes[1])) for each in joint)
            if zoom:
                for i, profile in enumerate((total.max(1), total.max(0))):
                    kept = np.flatnonzero(profile > profile.max() - 14)
                    ends = axes[i][[max(kept[0] - 1, 0), min(kept[-1] + 1, len(profile) - 1)]]
                    axes[i] = np.linspace(*ends, size * 2 if i else size // 2)
        p_alive = np.exp(logsumexp(alive) - logsumexp(total))
        rng = np.random.default_rng([seed, *bought])
        running = np.exp(alive - logsumexp(alive)).cumsum()
        cell = np.searchsorted(running, (np.arange(draws) + 0.5) / draws * running[-1])
        k, rate = np.exp(axes[0][cell // len(axes[1])]), np.exp(8 * np.sinh(axes[1][cell % len(axes[1])]))
        at_least = p_alive * self.simulate(bought, now, horizon, k, rate, rng)
        return {
            "log_likelihood": logsumexp(total) + np.log(np.diff(axes[0])[0] * np.diff(axes[1])[0]),
            "p_alive": p_alive,
            "p_active": at_least[0],
            "expected_purchases": at_least.sum(),
            "purchases_low": (at_least > 0.95).sum(),
            "purchases_high": (at_least > 0.05).sum(),
            "at_least": at_least,
        }

    def simulate(self, bought, now, horizon, k, rate, rng):
        """The chance of one purchase or more, two or more, and so on, for someone alive now."""
        draws, at_least = len(k), []
        last, seen = np.full(draws, bought[-1]), np.full(draws, now)
        while len(k):
            parts = self.parts(k, rate)
            tails = np.exp([log_above(self.end[seen] - self.middle[last]) for _, log_above, _ in parts]) + 1e-300
            running = np.cumsum([weight * tail for (weight, _, _), tail in zip(parts, tails, strict=True)], 0)
            pick, share = (rng.random(len(k)) * running[-1] > running).sum(0), 1 - rng.random(len(k))
            gap = np.choose(pick, [inverse(tail * share) for (_, _, inverse), tail in zip(parts, tails, strict=True)])
            period = np.maximum(np.searchsorted(self.end, self.middle[last] + gap), seen + 1)
            inside = period <= now + horizon
            k, rate, last, seen = k[inside], rate[inside], period[inside], period[inside]
            at_least.append(self.lasts(last - bought[0]).sum() / self.lasts(now - bought[0]) / draws)
        return np.array(at_least)


def reference_for(population, first: int, last: int) -> Reference:
    """Read a fitted WTYD population's values and its clock's speeds, for periods `first` to `last`."""
    days, added = population.periods.days, {name: part.values.tolist() for name, part in population.additions().items()}
    scales = {"r_tau": 1 / days, "r_lambda": 1 / days}
    theta = {name: value * scales.get(name, 1) for name, value in population.values().items()}
    typical, year, components = np.log(population.structure.typical_gap / days), np.log(365.25 / days), []
    for name in {"lapses", "dormancy"} & added.keys():
        components.append(lambda gap, v=added[name]: (v[0], typical + v[1] + v[2] * (gap - typical), np.exp(v[3])))
    if "anniversary" in added:
        most, fall, width = added["anniversary"]
        components.append(lambda gap: (most - fall * np.logaddexp(0, year - gap), year, np.exp(width)))
    speeds = population.clock.over(population.periods, first, last).speeds
    speeds = np.ones(last - first + 1) if speeds is None else speeds.detach().numpy()
    return Reference(theta, speeds, (*components,), population.structure.largest_k)
