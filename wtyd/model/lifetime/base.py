"""The interface of a lifetime, and its two kinds: ending at any time, or ending at a purchase."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.model.parameters import Parameter, Theta
from wtyd.model.part import Part
from wtyd.model.renewal.censored import CensoredITT
from wtyd.numerics import fast_math
from wtyd.numerics.tables import bisect

FIRST_MOMENT = 1e-25  # days; its ratio to any scale is still a normal float32


class Lifetime(Part):
    """When a customer leaves for good. Parameters are [B]; other arguments broadcast against them."""

    _aliases: ClassVar = {"log_quiet": "log_censored"}
    parameters: tuple[Parameter, ...]
    weights: nn.Module | None = None
    """Any network that the lifetime holds. It is trained by the gradient steps, and saved with the model."""

    def log_censored(self, theta: Theta, histories: Histories, gap: CensoredITT) -> tuple[Tensor, Tensor]:
        """The log chances of reaching the last purchase and buying nothing since: (alive now, gone).

        Together they are the censored ITT's factor of Eq. 45, with the lifetime integrated out.
        """
        raise NotImplementedError

    def log_density(self, theta: Theta, time: Tensor) -> Tensor:
        """Of the moment of leaving, where that has a density."""
        raise NotImplementedError

    def survival(self, theta: Theta, now: Tensor, bought: Tensor, wait: Tensor, more: Tensor | int) -> Tensor:
        """The chance that someone alive at `now`, `bought` repeats in, lasts `wait` days and `more` repeats."""
        raise NotImplementedError

    def poisson_purchases(
        self, theta: Theta, now: Tensor, bought: Tensor, rate: Tensor, horizon: float
    ) -> Tensor | None:
        """The exact mean count over `horizon` days for a Poisson buyer who is alive, if there is a formula."""
        return None

    def sample(self, theta: Theta, noise: Tensor) -> tuple[Tensor, Tensor]:
        """From exponential noise [B]: the days and the repeat purchases that each customer lasts at most."""
        raise NotImplementedError

    def mean_purchases(self, theta: Theta, mean_rate: Tensor) -> Tensor:
        """A new customer's repeat purchases over a whole life, by renewal theory (Eq. 18). May be infinite."""
        raise NotImplementedError


class TimedLifetime(Lifetime):
    """A lifetime that runs on the clock, whatever is bought. A subclass gives `log_survival`.

    It also declares its population `parameters`, whose values then reach each method by name in `theta`.

    Example:
        >>> class Constant(TimedLifetime):
        ...     parameters = (Parameter("mean_life", unit="window", meaning="lifetime"),)
        ...     def log_survival(self, theta, start, wait):
        ...         return -wait / theta["mean_life"]
        >>> model = wtyd.fit(orders, lifetime=Constant)
    """

    def log_survival(self, theta: Theta, start: Tensor, wait: Tensor) -> Tensor:
        """log P(lifetime > start + wait | lifetime > start)."""
        raise NotImplementedError

    def log_lasting(self, theta: Theta, start: Tensor, wait: Tensor) -> Tensor:
        """`log_survival`, never asked about the age of zero: there, a power of the time has no finite gradient."""
        return self.log_survival(theta, start.clamp(min=FIRST_MOMENT), wait)

    def log_density(self, theta: Theta, time: Tensor) -> Tensor:
        step = 1e-4 * time
        hazard = -self.log_lasting(theta, time - step, 2 * step) / (2 * step)
        return hazard.clamp(min=1e-300).log() + self.log_lasting(theta, torch.zeros_like(time), time)

    def quantile(self, theta: Theta, hazard: Tensor) -> Tensor:
        """The time at which the cumulative hazard reaches `hazard`."""
        zero = torch.zeros_like(hazard)
        return bisect(lambda at: -self.log_lasting(theta, zero, at.exp()), hazard, -40, 60, steps=40).exp()

    def mean(self, theta: Theta) -> Tensor:
        like = next(iter(theta.values()))
        log_time = torch.linspace(-20, 60, 801, dtype=like.dtype, device=like.device)[:, None]
        area = (log_time + self.log_lasting(theta, torch.zeros_like(like), log_time.exp())).exp()
        return torch.where(area[-1] < 1e-6 * area.amax(0), torch.trapezoid(area, dx=0.1, dim=0), math.inf)

    def log_censored(self, theta: Theta, histories: Histories, gap: CensoredITT) -> tuple[Tensor, Tensor]:
        last = histories.recency
        reached = self.log_lasting(theta, torch.zeros_like(last), last)
        stayed = self.log_lasting(theta, last, histories.silence)
        # Either the gap outlasts the log and they left meanwhile, or it ended and they left before that.
        ended, length, weight = gap.had_it_ended()
        inner = {name: values.to(length.dtype) for name, values in theta.items()}
        left_first = (torch.expm1(self.log_lasting(inner, last.to(length.dtype), length)) * -weight).sum(0)
        gone = ended * left_first - (1 - ended) * stayed.expm1()
        return (reached + stayed) - gap.cumulative_hazard, reached + torch.log(gone.clamp(min=1e-300))

    def survival(self, theta: Theta, now: Tensor, bought: Tensor, wait: Tensor, more: Tensor | int) -> Tensor:
        inner = {name: values.to(wait.dtype) for name, values in theta.items()}
        return fast_math.exp(self.log_lasting(inner, now.to(wait.dtype), wait))

    def days_alive(self, theta: Theta, now: Tensor, horizon: float) -> Tensor:
        """[B] how much of the next `horizon` days someone alive at `now` can expect to last."""
        root = (torch.arange(256, dtype=now.dtype, device=now.device)[:, None] + 0.5) / 256
        return 2 * horizon * (root * self.log_lasting(theta, now, horizon * root.square()).exp()).mean(0)

    def poisson_purchases(self, theta: Theta, now: Tensor, bought: Tensor, rate: Tensor, horizon: float) -> Tensor:
        return rate * self.days_alive(theta, now, horizon)

    def sample(self, theta: Theta, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.quantile(theta, noise), torch.full_like(noise, math.inf)

    def mean_purchases(self, theta: Theta, mean_rate: Tensor) -> Tensor:
        return mean_rate * self.mean(theta)


class CountedLifetime(Lifetime):
    """A lifetime that ends at a purchase. A subclass gives `log_stays`.

    It also declares its population `parameters`, whose values then reach each method by name in `theta`.

    Example:
        >>> class Geometric(CountedLifetime):
        ...     parameters = (Parameter("odds", 3.0, meaning="odds of staying"),)
        ...     def log_stays(self, theta, repeats):
        ...         return -(repeats + 1) * (1 / theta["odds"]).log1p()
        >>> model = wtyd.fit(orders, lifetime=Geometric)
    """

    def log_stays(self, theta: Theta, repeats: Tensor) -> Tensor:
        """The log chance of still being a customer after that many repeat purchases; zero at -1."""
        raise NotImplementedError

    def log_censored(self, theta: Theta, histories: Histories, gap: CensoredITT) -> tuple[Tensor, Tensor]:
        repeats = histories.frequency.double()
        reached, stayed = self.log_stays(theta, repeats - 1), self.log_stays(theta, repeats)
        gone = reached + (-torch.expm1(stayed - reached)).clamp(min=1e-300).log()
        return stayed - gap.cumulative_hazard, gone.expand_as(gap.cumulative_hazard)

    def survival(self, theta: Theta, now: Tensor, bought: Tensor, wait: Tensor, more: Tensor | int) -> Tensor:
        chance = (self.log_stays(theta, bought.double() + more) - self.log_stays(theta, bought.double())).exp()
        return chance.to(wait.dtype) * torch.ones_like(wait)

    def sample(self, theta: Theta, noise: Tensor) -> tuple[Tensor, Tensor]:
        def hazard(log_count: Tensor) -> Tensor:
            return -self.log_stays(theta, log_count.exp().floor() - 1)

        count = bisect(hazard, noise, -0.5, 25.0, steps=45).exp().round() - 1
        return torch.full_like(noise, math.inf), count
