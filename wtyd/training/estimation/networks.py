"""Gradient steps under the additions, for the weights of a prior, a lifetime or a law that Newton steps do not move."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import minimize

from wtyd.data.histories import Histories
from wtyd.engines.periodic.surface import PeriodicSurface, Piece
from wtyd.evaluation.backtest.backtester import REFIT
from wtyd.inference.parallel import ProcessGroup
from wtyd.model.population import Population

STEPS = 15  # of L-BFGS. The weights start near their optimum, and stopping early keeps them from fitting noise
DRIFT_PRECISION = 10.0  # of a normal prior on how far each weight moves, for a network that has no prior of its own


def retrain_networks(population: Population, histories: Histories, processes: ProcessGroup) -> None:
    """The weights were trained in continuous time, where they stood in for lapses and seasons. Changes `population`."""
    surface, weights = PeriodicSurface(population, histories, REFIT, processes), population.network_weights()
    priors = {id(each) for each in population.prior.parameters()}
    centres = [torch.zeros_like(each) if id(each) in priors else each.detach().clone() for each in weights]
    precisions = [
        getattr(population.prior, "penalty", 0) if id(each) in priors else DRIFT_PRECISION for each in weights
    ]

    def with_gradient(piece: Piece) -> np.ndarray:
        log_likelihood = piece.repeats @ piece.mixture()[0]
        slopes = torch.autograd.grad(log_likelihood, weights, retain_graph=True, materialize_grads=True)
        return torch.cat([log_likelihood.detach()[None], *(each.flatten() for each in slopes)]).cpu().numpy()

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        _assign(weights, values)
        with torch.enable_grad():
            total = np.sum(surface.map_pieces(with_gradient), 0)
        pull = precision * (values - centre)
        value, gradient = pull @ (values - centre) / 2 - total[0], pull - total[1:]
        return (value, gradient) if np.isfinite(total).all() else (np.inf, np.zeros_like(values))

    centre = _flat(centres)
    precision = np.repeat(precisions, [each.numel() for each in weights])
    _assign(weights, minimize(loss, _flat(weights), jac=True, method="L-BFGS-B", options={"maxiter": STEPS}).x)


def _flat(tensors: Sequence[torch.Tensor]) -> np.ndarray:
    return torch.cat([each.detach().flatten().double() for each in tensors]).cpu().numpy()


@torch.no_grad()
def _assign(weights: Sequence[torch.Tensor], values: np.ndarray) -> None:
    for weight, own in zip(weights, torch.tensor(values).split([each.numel() for each in weights]), strict=True):
        weight.copy_(own.view_as(weight))
