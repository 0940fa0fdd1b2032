"""The default objective: the lifetime integrated out, and an importance-weighted bound over the rest."""

import math

import torch
from torch import Tensor

from wtyd.inference.objectives.base import Encoded, Objective, Terms
from wtyd.inference.posterior.grid import weigh
from wtyd.inference.posterior.proposal import CODE_SIZE, Proposal
from wtyd.model.simulation import Latents
from wtyd.numerics.nodes import Nodes

# The encoder's outputs in the units of `Proposal.code`: skews, tails and fans need finer steps than shifts.
_GAIN = torch.tensor([1, 0.5, 0.3, 0.1, 1, 0.5, 0.3, 0.1, 0.5, 0.1], dtype=torch.float64)[:, None]


class Collapsed(Objective):
    """The population climbs the bound; the encoder is fitted to the weighted draws (reweighted wake-sleep).

    The bound is that of Burda, Grosse and Salakhutdinov (2016), and the wake phase Bornschein and Bengio's (2015).
    The bound's own gradient tells an encoder less the tighter the bound gets, and it tolerates proposals that
    are too narrow, which is the one fault that importance sampling cannot survive.

    Args:
        draws: The samples that are drawn for each customer at each step.
        trim: The share of each tail that their noise leaves out.
        guess: Whether the encoder corrects a hand-built guess at the posterior, or must give all of it.

    Example:
        >>> model = wtyd.fit(orders, "objective=collapsed", "objective.draws=36")
    """

    outputs = CODE_SIZE

    def __init__(self, draws: int = 16, trim: float = 0.0, guess: bool = True) -> None:
        super().__init__(draws, trim, guess)

    def noise(self, customers: int, generator: torch.Generator) -> Tensor:
        return torch.rand(2, customers, generator=generator, dtype=torch.float64)

    def terms(self, encoded: Encoded, noise: Tensor) -> Terms:
        nodes, proposal = self._nodes(encoded, noise), self._proposal(encoded)
        posterior = weigh(encoded.population, encoded.theta, proposal, nodes)
        bound, weight = posterior.log_likelihood, posterior.weight
        # Taking off the even weights changes no expectation, and silences the gradient at a perfect fit.
        log_q = proposal.log_density(posterior.log_k, posterior.log_rate)
        wake = ((weight - nodes.log_mass.exp()) * log_q).sum((0, 1))
        return Terms(bound, wake.detach() - wake - bound, {"effective_draws": 1 / weight.square().sum((0, 1))})

    def effective_share(self, encoded: Encoded, noise: Tensor) -> Tensor:
        nodes = self._nodes(encoded, noise)
        weight = weigh(encoded.population, encoded.theta, self._proposal(encoded), nodes).weight
        return 1 / (weight.square() / nodes.log_mass.exp()).sum((0, 1))

    def log_q(self, encoded: Encoded, latents: Latents) -> Tensor:
        return self._proposal(encoded).log_density(latents.k.log(), latents.rate.log())

    def proposal_code(self, code: Tensor) -> Tensor:
        return code * _GAIN.to(code.device) * self.guess  # the quadrature always starts from the guess

    def _nodes(self, encoded: Encoded, noise: Tensor) -> Nodes:
        rows = math.isqrt(self.draws) if encoded.population.renewal.regularity.per_customer else 1
        return Nodes.stratified(noise, rows, math.ceil(self.draws / rows), self.trim)

    def _proposal(self, encoded: Encoded) -> Proposal:
        theta = {name: values.detach() for name, values in encoded.theta.items()}
        code = encoded.code * _GAIN.to(encoded.code.device)
        return Proposal(encoded.population, encoded.histories, theta, code, guess=self.guess)
