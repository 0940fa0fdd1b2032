"""A population, its encoder and their objective: the module that is trained and saved."""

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
from wtyd.inference.posterior.shared import SharedGrids, can_share, second_opinion
from wtyd.model.population import Population


class AmortizedModel(nn.Module):
    units: Tensor

    def __init__(self, population: Population, encoder: Callable[..., Encoder], objective: Objective) -> None:
        super().__init__()
        objective.check(population)
        self.population, self.objective = population, objective
        self.encoder = encoder(objective.outputs, int(population.prior.movable.sum()))
        self.register_buffer("units", torch.ones(2, dtype=torch.float64))

    @property
    def device(self) -> torch.device:
        return self.units.device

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

    def marginals(
        self, histories: Histories, coordinates: Tensor | None = None, least: int = ROUGH
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Groups of rows with their exact log p(D) and P(alive), on shared grids where the model allows.

        Unless the coordinates need a gradient, a row may come again, with a better answer.
        """
        population, left = self.population, [torch.arange(len(histories), device=self.device)]
        histories = population.observed(histories)
        if coordinates is None:
            coordinates = population.coordinates(histories).detach()
        shared = torch.full_like(histories.total_time, torch.nan)
        if can_share(population) and not (coordinates.requires_grad and population.fits_k):
            for rows, kept, *_, found in SharedGrids.of(population).posteriors(histories, coordinates, left):
                shared[rows[kept]] = found.log_likelihood[kept].detach()
                yield rows[kept], found.log_likelihood[kept], found.p_alive[kept]
        hard = left[-1]
        if coordinates.requires_grad:  # a row that came twice would add its gradient twice
            hard = hard[shared[hard].isnan()]
        if len(hard):
            least = max(least, FINE) if population.periods else least
            for rows, posterior in self.posteriors(histories[hard], coordinates[hard], least):
                better = second_opinion(posterior, shared[hard[rows]])[0]
                yield hard[rows[better]], posterior.log_likelihood[better], posterior.p_alive[better]

    @torch.no_grad()
    def log_likelihood(self, histories: Histories) -> Tensor:
        """[B] the exact log p(D)."""
        result = torch.empty_like(histories.total_time)
        for rows, log_likelihood, _ in self.marginals(histories):
            result[rows] = log_likelihood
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
            for rows, log_likelihood, _ in self.marginals(histories, coordinates, FINE if fine else COARSE):
                log_likelihood.sum().backward(inputs=[coordinates], retain_graph=True)
                result[rows] = log_likelihood.detach()
        assert coordinates.grad is not None
        return result, coordinates.grad
