"""The importance distribution for a customer's log k and log rate."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.model.parameters import Theta
from wtyd.model.population import Population
from wtyd.model.renewal.base import Renewal
from wtyd.numerics import fast_math
from wtyd.numerics.nodes import Nodes

CODE_SIZE = 10
_BEND = 2.0  # how many standard deviations out the skew and tail take over
_WIDE_TAIL = 1.5


@dataclass(frozen=True)
class SinhArcsinh:
    """A standard normal, moved, stretched, skewed and given heavier tails (the sinh-arcsinh family)."""

    location: Tensor
    log_scale: Tensor
    skew: Tensor
    tail: Tensor

    def transform(self, normal: Tensor) -> tuple[Tensor, Tensor]:
        """The value for each standard normal, and the log density there."""
        angle, width = (normal / _BEND).asinh(), self._width()
        grown = fast_math.exp(torch.addcmul(self.skew, self.tail, angle))
        shrunk = grown.reciprocal()
        value = torch.addcmul(self.location - width * self.skew.sinh(), width / 2, grown - shrunk)
        fixed = angle.cosh().log() - normal.square() / 2 - math.log(math.pi / 2) / 2
        return value, fixed - torch.log((grown + shrunk) * (self.tail * width / _BEND))

    def log_density(self, value: Tensor) -> Tensor:
        width = self._width()
        stretched = (value - self.location) / width + self.skew.sinh()
        normal = _BEND * ((stretched.asinh() - self.skew) / self.tail).sinh()
        slope = (self.tail * width).square() * (1 + stretched.square()) / (_BEND**2 + normal.square())
        return -(normal.square() + slope.log() + math.log(2 * math.pi)) / 2

    def _width(self) -> Tensor:
        """Chosen so that the scale is the slope at the median, whatever the skew and tail."""
        return _BEND * self.log_scale.exp() / (self.tail * self.skew.cosh())


@dataclass(frozen=True)
class Proposal:
    """Conjugate-style guesses at the posterior, and a correction to them, `code` [10, B].

    The guesses carry the customer's own scale, however many purchases they have made, and follow the
    population parameters as those move. The encoder, or a refit, supplies only the correction.
    """

    population: Population
    histories: Histories
    theta: Theta
    code: Tensor
    given_alive: bool = False
    guess: bool = True  # if not, `code` corrects the prior, which knows nothing of the history

    @property
    def renewal(self) -> Renewal:
        return self.population.renewal

    @torch.no_grad()
    def draw(self, nodes: Nodes) -> tuple[Tensor, Tensor, Tensor]:
        """Log k [K, B], log rate [J, K, B] and their log density [J, K, B]."""
        if self.renewal.regularity.per_customer:
            log_k, log_q = self._for_k().transform(nodes.k)
        else:
            log_k, log_q = self.theta["k"].log()[None], nodes.k.new_zeros(())
        log_rate, log_q_rate = self._for_rate(log_k).transform(nodes.rate)
        return log_k, log_rate, log_q_rate + log_q

    def log_density(self, log_k: Tensor, log_rate: Tensor) -> Tensor:
        log_q = self._for_rate(log_k).log_density(log_rate)
        return log_q + self._for_k().log_density(log_k) if self.renewal.regularity.per_customer else log_q

    @torch.no_grad()
    def refit(self, log_k: Tensor, log_rate: Tensor, weight: Tensor) -> Tensor:
        """The code that matches the moments of weighted nodes, with wide tails to be safe."""
        code = torch.zeros_like(self.code)
        if self.renewal.regularity.per_customer:
            guess = self._guess_k()
            standard = (log_k - guess.location) / guess.log_scale.exp()
            code[0], code[1], code[2] = _moments(standard, weight, self.code[1], weight.sum(0))
            code[2], code[3] = code[2] - guess.skew, (_WIDE_TAIL / guess.tail).log()
        refitted = replace(self, code=code)
        guess, along = self._guess_rate(log_k), refitted._standard_k(log_k)
        standard = (log_rate - guess.location) / guess.log_scale.exp()
        code[8] = (weight * along * standard).sum((0, 1))
        code[4], code[5], code[6] = _moments(standard - code[8] * along, weight, self.code[5], weight.sum(1))
        code[6] -= (weight * guess.skew).sum((0, 1))
        code[7] = (weight * (_WIDE_TAIL / guess.tail).log()).sum((0, 1))
        return code

    def _for_k(self) -> SinhArcsinh:
        return _corrected(self._guess_k(), *self.code[:4])

    def _for_rate(self, log_k: Tensor) -> SinhArcsinh:
        along = self._standard_k(log_k)
        shift, stretch, skew, tail, slope, fan = self.code[4:]
        stretch = stretch + fan * along.clamp(-4, 4)
        return _corrected(self._guess_rate(log_k), shift + slope * along, stretch, skew, tail)

    def _standard_k(self, log_k: Tensor) -> Tensor:
        if not self.renewal.regularity.per_customer:
            return torch.zeros_like(log_k)
        bell = self._for_k()
        return ((log_k - bell.location) / bell.log_scale.exp()).detach()

    def _guess_k(self) -> SinhArcsinh:
        prior = self.population.heterogeneity.regularity(self.theta).nearest_gamma()
        if not self.guess:
            return _log_of_gamma(prior.shape, prior.rate)
        histories = self.histories
        contrasts = (histories.frequency - 1).clamp(min=0)
        crude = self.renewal.concentration(histories.log_gap_variance * (1 + 1 / contrasts.clamp(min=1)))
        crude = torch.where(histories.log_gap_variance < 1e-20, math.inf, crude)  # identical gaps
        return _log_of_gamma(prior.shape + contrasts, prior.rate + contrasts / crude)

    def _guess_rate(self, log_k: Tensor) -> SinhArcsinh:
        worth = self.renewal.information(log_k.exp()) * self.guess  # exact for Gamma and exponential gaps
        prior = self.population.heterogeneity.rate(self.theta).nearest_gamma()
        exposure = self.histories.total_time if self.given_alive else self.histories.recency
        return _log_of_gamma(prior.shape + worth * self.histories.frequency, prior.rate + worth * exposure)


def _log_of_gamma(shape: Tensor, rate: Tensor) -> SinhArcsinh:
    """Close to the law of log X, for X ~ Gamma(shape, rate), with its long left tail at small shapes."""
    median = (shape / rate).log() - (1 + 0.08 / (shape + 0.05)) / (3 * shape)
    return SinhArcsinh(median, ((shape + 0.4).sqrt() / shape).log(), -0.78 * shape.rsqrt(), 1 + 0.41 / (shape + 0.5))


def _corrected(guess: SinhArcsinh, shift: Tensor, stretch: Tensor, skew: Tensor, tail: Tensor) -> SinhArcsinh:
    return SinhArcsinh(
        guess.location + guess.log_scale.exp() * shift,
        guess.log_scale + stretch.clamp(-12, 6),
        (guess.skew + skew).clamp(-3, 3),
        guess.tail * tail.clamp(-1, 0.7).exp(),
    )


def _moments(values: Tensor, weight: Tensor, log_scale: Tensor, profile: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Median, log scale and skew, roughly, from a grid of `log_scale` with `profile` [N, B] along this axis.

    A grid cannot see a scale far below its own. If the mass is piled at its edge, the peak lies beyond.
    """
    mean = (weight * values).sum((0, 1))
    floor = log_scale.exp() * torch.where(profile[0] + profile[-1] > 0.5, 5.0, 0.25)
    scale = (weight * (values - mean).square()).sum((0, 1)).sqrt().maximum(floor)
    skewness = (weight * ((values - mean) / scale) ** 3).sum((0, 1)).clamp(-2, 2)
    return mean - scale * skewness / 6, (0.9 * scale).log(), 0.55 * skewness
