"""A population, its encoder and their objective: the module that is trained and saved."""

import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.inference.encoders.base import Encoder
from wtyd.inference.objectives.base import Encoded, Objective
from wtyd.inference.objectives.elbo import Elbo
from wtyd.inference.posterior.adaptive import COARSE, FINE, ROUGH, integrate
from wtyd.inference.posterior.grid import GridPosterior
from wtyd.model.population import Population


class AmortizedModel(nn.Module):
    """The generative model (`population`), the network that infers its latents (`encoder`), and their `objective`."""

    units: Tensor  # [2] the training log's typical gap and typical time under observation, in days

    def __init__(self, population: Population, encoder: Callable[..., Encoder], objective: Objective) -> None:
        super().__init__()
        objective.check(population)
        self.population, self.objective = population, objective
        self.encoder = encoder(objective.outputs, int(population.prior.movable.sum()))
        self.register_buffer("units", torch.ones(2, dtype=torch.float64))

    @property
    def device(self) -> torch.device:
        return self.units.device

    def with_population(self, population: Population) -> "AmortizedModel":
        """A copy that has this population in place of its own."""
        return copy.deepcopy(self, {id(self.population): population})

    @torch.no_grad()
    def start_from(self, histories: Histories) -> None:
        """Take every scale from training data, so that the time unit cannot change a result."""
        repeat = histories.frequency > 0
        gap = (histories.recency[repeat] / histories.frequency[repeat]).median()
        self.units.copy_(torch.stack([gap, histories.total_time.mean().maximum(gap)]))
        self.population.start_from(*self.units.tolist())
        self.encoder.standardize(histories[histories.chunks(2**15)[0]], gap)

    def encode(self, histories: Histories, coordinates: Tensor | None = None) -> Encoded:
        """`coordinates` [B, P] stand in for the population's own. Mixed precision ends with the encoder."""
        population = self.population
        if coordinates is None:
            coordinates = population.coordinates(histories)
        shift = (coordinates - population.intercept).detach()[:, population.prior.movable]
        code = self.encoder(histories, shift, self.units[0])
        with self.full_precision():
            return Encoded(population, histories, population.theta(coordinates), code.T.double(), self.units)

    def full_precision(self) -> AbstractContextManager[object]:
        return torch.autocast(self.device.type, enabled=False)

    def posteriors(
        self, histories: Histories, coordinates: Tensor | None = None, least: int = ROUGH
    ) -> Iterator[tuple[Tensor, GridPosterior]]:
        """The exact posterior of every customer, in groups, by adaptive quadrature from the encoder's proposal."""
        if coordinates is None:
            coordinates = self.population.coordinates(histories).detach()
        with torch.no_grad():
            codes = [self.encode(histories[rows], coordinates[rows]).code for rows in histories.chunks(4096)]
        code = self.objective.proposal_code(torch.cat(codes, 1))
        return integrate(self.population, coordinates, histories, code, least)

    @torch.no_grad()
    def log_likelihood(self, histories: Histories) -> Tensor:
        """[B] the exact log p(D), by adaptive quadrature."""
        result = torch.empty_like(histories.total_time)
        for rows, posterior in self.posteriors(self.population.observed(histories)):
            result[rows] = posterior.log_likelihood
        return result

    @torch.no_grad()
    def log_predictive(self, past: Histories, whole: Histories, variational: bool = False) -> Tensor:
        """[B] the log density of what happened after `past`, up to the end of `whole`."""
        if variational and isinstance(self.objective, Elbo):
            objective = self.objective
            pieces = whole.chunks(512)
            return torch.cat([objective.log_predictive(self.encode(past[rows]), whole[rows]) for rows in pieces])
        return self.log_likelihood(whole) - self.log_likelihood(past)

    def log_likelihood_gradient(
        self, histories: Histories, nudge: Tensor | None = None, fine: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The exact log p(D) [B] and its gradient [B, P] in each customer's coordinates, plus `nudge` [P]."""
        coordinates = self.population.coordinates(histories).detach()
        coordinates = (coordinates if nudge is None else coordinates + nudge).requires_grad_()
        result = torch.empty_like(histories.total_time)
        with torch.enable_grad():
            for rows, posterior in self.posteriors(histories, coordinates, FINE if fine else COARSE):
                posterior.log_likelihood.sum().backward(inputs=[coordinates], retain_graph=True)
                result[rows] = posterior.log_likelihood.detach()
        assert coordinates.grad is not None
        return result, coordinates.grad
