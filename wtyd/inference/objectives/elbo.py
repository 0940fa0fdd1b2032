"""The paper's objective: three mean-field Weibull factors and the Rao-Blackwellized ELBO (Eq. 20 and 35)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from wtyd.data.histories import Histories
from wtyd.errors import WtydError
from wtyd.inference.objectives.base import Encoded, Objective, Terms, switch
from wtyd.inference.objectives.weibull_factor import WeibullFactor
from wtyd.inference.posterior.proposal import CODE_SIZE
from wtyd.model.heterogeneity.distributions import Distribution, GammaDistribution
from wtyd.model.lifetime.base import TimedLifetime
from wtyd.model.population import Population
from wtyd.model.simulation import Latents
from wtyd.numerics.nodes import sobol

MIN_SHAPE = 0.1  # below it a factor's mean, Gamma(1 + 1/shape), is in the millions
PREDICTIVE_DRAWS = 256


@dataclass(frozen=True)
class Factors:
    """The variational posterior of B customers. `remaining` is the lifetime less the recency."""

    k: WeibullFactor | None  # None where k is a population parameter
    rate: WeibullFactor
    remaining: WeibullFactor

    def draw(self, encoded: Encoded, exponential: Tensor) -> tuple[Tensor, Tensor]:
        """Log k and log rate [S, B], from noise [2, S, B] (Eq. 32)."""
        log_rate = self.rate.log_draw(exponential[1])
        log_k = self.k.log_draw(exponential[0]) if self.k else encoded.theta["k"].log().expand_as(log_rate)
        return log_k, log_rate


class Elbo(Objective):
    """The paper's evidence lower bound, with independent Weibull factors for k, the rate and the lifetime.

    Args:
        draws: The samples that are drawn for each customer at each step.
        trim: The share of each tail that their noise leaves out.
        rao_blackwell: Whether the terms that have a closed form use it in place of samples (Eq. 35).
        stratified: Whether the noise is a Latin hypercube, which has less variance than independent noise.
        max_shape: The largest shape that a factor may have.
        guess: Whether the encoder corrects a hand-built guess at the posterior, or must give all of it.
        predictive_draws: The samples from which the predictive density is estimated (Eq. 40).

    Example:
        >>> model = wtyd.fit(orders, "objective=elbo", "objective.draws=32")
    """

    outputs = 6

    def __init__(
        self,
        draws: int = 8,
        trim: float = 0.001,
        rao_blackwell: bool = True,
        stratified: bool = True,
        max_shape: float = 1000.0,
        guess: bool = True,
        predictive_draws: int = PREDICTIVE_DRAWS,
    ) -> None:
        super().__init__(draws, trim, guess)
        if not isinstance(max_shape, int | float) or max_shape <= 1:
            raise WtydError(f"objective.max_shape={max_shape} must be a number above 1.")
        if not isinstance(predictive_draws, int) or predictive_draws < 1:
            raise WtydError(f"objective.predictive_draws={predictive_draws} must be a whole number, at least 1.")
        self.rao_blackwell, self.stratified = switch("rao_blackwell", rao_blackwell), switch("stratified", stratified)
        self.max_shape, self.predictive_draws = max_shape, predictive_draws

    def check(self, population: Population) -> None:
        if not isinstance(population.lifetime, TimedLifetime):
            raise WtydError(
                "objective=elbo needs a lifetime with a density, and this one ends at a purchase. "
                "Use objective=collapsed."
            )

    def factors(self, encoded: Encoded) -> Factors:
        """Eq. 23 to 25. Without a guess each shape and scale is exp(g + f(u)), in the log's own units of time."""
        histories, code, (gap, window) = encoded.histories, encoded.code, encoded.units
        if self.guess:  # the encoder corrects it in steps that shrink as purchases pin the answer down
            purchases = histories.frequency + 1.0
            sharpness = purchases.double().sqrt()
            crude_rate = purchases / (histories.recency + gap)
            shapes = (code[0] + sharpness.log(), code[1] + sharpness.log(), code[2] / 2)
            scales = (code[3] / 2, crude_rate.log() + code[4] / sharpness, window.log() + 2 * code[5])
        else:
            shapes, scales = (code[0], code[1], code[2]), (code[3], code[4] - gap.log(), code[5] + window.log())
        k, rate, remaining = map(self._factor, shapes, scales)
        return Factors(k if encoded.population.renewal.regularity.per_customer else None, rate, remaining)

    def _factor(self, log_shape: Tensor, log_scale: Tensor) -> WeibullFactor:
        # A soft clamp: past a hard one an output would get no gradient to bring it back.
        low, high = math.log(MIN_SHAPE), math.log(self.max_shape)
        log_shape = low + softplus(log_shape - low, beta=4) - softplus(log_shape - high, beta=4)
        return WeibullFactor(log_shape.exp(), -log_scale.clamp(-60, 60))

    def noise(self, customers: int, generator: torch.Generator) -> Tensor:
        uniform = torch.rand(3, self.draws, customers, generator=generator, dtype=torch.float64)
        if not self.stratified:
            return uniform
        stratum = torch.rand(uniform.shape, generator=generator).argsort(1)  # a Latin hypercube
        return (stratum + uniform) / self.draws

    def terms(self, encoded: Encoded, noise: Tensor) -> Terms:
        parts = {name: each.mean(0) for name, each in self._signal(encoded, noise, self.rao_blackwell).items()}
        bound = _total(parts)
        return Terms(bound, -bound, parts)

    def effective_share(self, encoded: Encoded, noise: Tensor) -> Tensor:
        weight = _total(self._signal(encoded, noise, analytic=False)).softmax(0)
        return 1 / (self.draws * weight.square().sum(0))

    def _signal(self, encoded: Encoded, noise: Tensor, analytic: bool) -> dict[str, Tensor]:
        """The terms [S, B] of the learning signal (Eq. 34). Those that are `analytic` (Eq. 35, 36) are [1, B]."""
        q, theta, histories = self.factors(encoded), encoded.theta, encoded.histories
        exponential = -(self.trim + (1 - 2 * self.trim) * noise).clamp(min=1e-300).log()
        log_k, log_rate = q.draw(encoded, exponential)
        log_remaining = q.remaining.log_draw(exponential[2])

        heterogeneity = encoded.population.heterogeneity
        kl = _kl(q.rate, log_rate, heterogeneity.rate(theta), analytic)
        if q.k:
            kl = kl + _kl(q.k, log_k, heterogeneity.regularity(theta), analytic)
        entropy = q.remaining.entropy()[None] if analytic else -q.remaining.log_density(log_remaining)
        return {
            "likelihood": _log_likelihood(encoded, histories, log_k, log_rate, log_remaining),
            "lifetime": encoded.population.lifetime.log_density(theta, histories.recency + log_remaining.exp()),
            "entropy": entropy,
            "kl": kl,
        }

    def log_q(self, encoded: Encoded, latents: Latents) -> Tensor:
        q = self.factors(encoded)
        remaining = (latents.lifetime - encoded.histories.recency).clamp(min=1e-12)
        log_q = q.rate.log_density(latents.rate.log()) + q.remaining.log_density(remaining.log())
        return log_q + q.k.log_density(latents.k.log()) if q.k else log_q

    def proposal_code(self, code: Tensor) -> Tensor:
        return code.new_zeros(CODE_SIZE, code.shape[1])  # mean-field factors are too narrow to propose from

    def predictive_noise(self, device: torch.device) -> Tensor:
        """[3, S, 1] fixed exponential noise for the answers: from Sobol points if `stratified`, else independent."""
        if self.stratified:
            return -sobol(3, self.predictive_draws, device)[..., None].log()
        noise = torch.empty(3, self.predictive_draws, 1, dtype=torch.float64, device="cpu")
        return noise.exponential_(generator=torch.Generator().manual_seed(0)).to(device)

    def log_predictive(self, encoded: Encoded, whole: Histories) -> Tensor:
        """[B] the log density of what follows the histories, to the end of `whole` (Eq. 40)."""
        q, past = self.factors(encoded), encoded.histories
        exponential = self.predictive_noise(encoded.code.device)
        log_k, log_rate = q.draw(encoded, exponential)
        lived = (whole.recency - past.recency).clamp(min=1e-30)
        hazard = q.remaining.cumulative_hazard(lived.log()) * (whole.frequency > past.frequency)
        remaining = q.remaining.log_draw(hazard + exponential[2]).exp()

        later = replace(
            whole,
            gaps=whole.gaps[whole.position >= past.frequency[whole.owner]],
            frequency=whole.frequency - past.frequency,
            recency=lived,
            total_time=whole.total_time - past.recency,
        )
        log_left = (remaining - lived).clamp(min=1e-30).log()
        waited = log_rate + torch.minimum(remaining, past.silence).log()
        already = encoded.population.renewal.log_survival(waited, log_k.exp())
        each = _log_likelihood(encoded, later, log_k, log_rate, log_left) - already
        # Where both terms are astronomical their difference is rounding; a later purchase is all but impossible.
        each = torch.where((already < -1e12) & (later.frequency > 0), already, each)
        return each.logsumexp(0) - math.log(self.predictive_draws) - hazard


def _kl(factor: WeibullFactor, log_draws: Tensor, prior: Distribution, analytic: bool) -> Tensor:
    """A factor's divergence from its prior: [1, B] in closed form (Eq. 36), or [S, B] as each draw estimates it."""
    if analytic and isinstance(prior, GammaDistribution):
        return factor.kl_to_gamma(prior.shape, prior.rate)[None]
    return factor.log_density(log_draws) + log_draws - prior.log_density(log_draws)


def _total(parts: dict[str, Tensor]) -> Tensor:
    return parts["likelihood"] + parts["lifetime"] + parts["entropy"] - parts["kl"]


def _log_likelihood(
    encoded: Encoded, histories: Histories, log_k: Tensor, log_rate: Tensor, log_remaining: Tensor
) -> Tensor:
    """[S, B] the ITTs, and a last one that is censored when the customer leaves or the log ends (Eq. 16 and 45)."""
    renewal, k = encoded.population.renewal, log_k.exp()
    silent = renewal.log_survival(log_rate + torch.minimum(log_remaining, histories.silence.log()), k)
    return renewal.log_likelihood(histories, k, log_rate[None])[0] + silent
