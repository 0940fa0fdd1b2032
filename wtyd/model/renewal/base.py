"""The interface of a renewal law, and all that follows from its density and survival."""

import copy
import math
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.model.part import Part
from wtyd.model.renewal.regularity import Regularity
from wtyd.numerics import fast_math
from wtyd.numerics.tables import Surface, bisect, interpolate

LOG_K_SPAN = (math.log(0.02), math.log(1e4))
LOG_HAZARD_CAP = 60.0  # far past any survival that float64 holds, and still finite in float32


class Renewal(Part):
    """A law for the gap between purchases, with mean one and concentration k.

    A customer's gaps are draws from it divided by their rate. Larger k is more regular. A subclass gives
    `log_density` and `log_survival`; the rest is derived from those, and may be overridden for speed.
    Gaps travel as logs, and all arguments broadcast.

    Args:
        regularity: `"customer"` gives each customer a k of their own. `"shared"` fits one k for all, `"integer"` fits
            one whole k for all, and a number fixes it.

    Example:
        >>> class Mine(Renewal):
        ...     def log_density(self, log_x, k): ...  # of the gap x, not of its log
        ...     def log_survival(self, log_x, k): ...  # log P(gap > x)
        >>> model = wtyd.fit(orders, renewal=Mine)
    """

    _aliases: ClassVar = {"log_hazard": "log_cumulative_hazard"}
    memoryless = False
    """Whether purchases are a Poisson process, which has closed-form forecasts."""
    weights: nn.Module | None = None
    """Any fitted parameters or network that the law holds. The gradient steps train them, and they are saved."""
    _is_frozen = False

    def __init__(self, regularity: str | float = "customer") -> None:
        self.regularity = Regularity(regularity)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        if self.weights is None:
            return self  # it holds nothing but tables, which are slow to build
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy({name: each for name, each in vars(self).items() if name != "_frozen"}, memo))
        return twin

    def frozen(self) -> Self:
        """The law at its present weights, on the CPU and fixed for good, so that it can keep tables."""
        if self.weights is None or self._is_frozen:
            return self
        values = nn.utils.parameters_to_vector(self.weights.parameters()).tolist()
        if vars(self).get("_frozen", [None])[0] != values:
            twin = copy.deepcopy(self)
            assert twin.weights is not None
            twin.weights.cpu().requires_grad_(False)
            twin._is_frozen = True
            self._frozen = (values, twin)
        return self._frozen[1]

    def log_density(self, log_x: Tensor, k: Tensor) -> Tensor:
        raise NotImplementedError

    def log_survival(self, log_x: Tensor, k: Tensor) -> Tensor:
        raise NotImplementedError

    def log_cumulative_hazard(self, log_x: Tensor, k: Tensor) -> Tensor:
        """The log of the cumulative hazard, -log S(x)."""
        hazard = -self.log_survival(log_x, k)
        return hazard.clamp(torch.finfo(hazard.dtype).tiny, math.exp(LOG_HAZARD_CAP)).log()

    def log_quantile(self, log_hazard: Tensor, k: Tensor) -> Tensor:
        """The inverse of `log_cumulative_hazard`. The log of exponential noise gives the log of a random gap."""
        return self.frozen()._quantiles(k.log(), fast_math.asinh(log_hazard.clamp(-31, 13)))

    def log_likelihood(self, histories: Histories, k: Tensor, log_rate: Tensor) -> Tensor:
        """The log density [J, K, B] of each customer's finished gaps (Eq. 45), at k [K, B] and log rate [J, K, B]."""
        total = histories.frequency * log_rate
        piece = max(2**22 // log_rate[..., 0].numel(), 1)
        for owner, log_gaps in zip(histories.owner.split(piece), histories.log_gaps.split(piece), strict=True):
            terms = self.log_density(log_rate[..., owner] + log_gaps, k[..., owner])
            total = total.scatter_add(-1, owner.expand_as(terms), terms)
        return total

    def squared_variation(self, k: Tensor) -> Tensor:
        """The squared coefficient of variation of a gap."""
        log_k, log_x, mass = self.frozen()._nodes
        return interpolate(k.log(), log_k, (mass * log_x.expm1().square()).sum(0).log()).exp()

    def information(self, k: Tensor) -> Tensor:
        """What one gap says about the log rate (Fisher information); one for Poisson purchases."""
        return interpolate(k.log(), self.frozen()._nodes[0], self.frozen()._log_information).exp()

    def concentration(self, log_gap_variance: Tensor) -> Tensor:
        """The k at which log gaps have this variance."""
        law = self.frozen()
        return interpolate(-log_gap_variance.clamp(min=1e-30).log(), law._log_precision, law._nodes[0]).exp()

    @cached_property
    def _quantiles(self) -> Surface:
        span = (-4.1, 3.2)  # asinh of log hazards from -30 to 12
        k = torch.linspace(*LOG_K_SPAN, 320, dtype=torch.float64).exp()[:, None]
        target = torch.linspace(*span, 320, dtype=torch.float64).sinh().expand(len(k), -1)
        warped = bisect(lambda at: self.log_cumulative_hazard(at.sinh(), k), target, -7.2, 5.0, steps=28)
        return Surface(warped.sinh(), LOG_K_SPAN, span)

    @cached_property
    def _nodes(self) -> tuple[Tensor, Tensor, Tensor]:
        """Log k [N], with log gaps [V, N] and their probabilities [V, 1] to average over."""
        log_k = torch.linspace(math.log(0.05), LOG_K_SPAN[1], 128, dtype=torch.float64)
        log_hazard = torch.from_numpy(np.linspace(-14, 4.5, 75))[:, None]
        mass = (log_hazard - log_hazard.exp()).softmax(0)
        return log_k, self.log_quantile(log_hazard.expand(-1, len(log_k)), log_k.exp()), mass

    @cached_property
    def _log_information(self) -> Tensor:
        log_k, log_x, mass = self._nodes
        step, k = 1e-7, log_k.exp()
        score = 1 + (self.log_density(log_x + step, k) - self.log_density(log_x - step, k)) / (2 * step)
        return (mass * score.square()).sum(0).log()

    @cached_property
    def _log_precision(self) -> Tensor:
        _, log_x, mass = self._nodes
        return -(mass * (log_x - (mass * log_x).sum(0)).square()).sum(0).log()
