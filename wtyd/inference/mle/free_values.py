"""The numbers in a population that Newton steps move, as one vector."""

import numpy as np
import torch
from torch import Tensor

from wtyd.model.population import Population

EFFECT_PRECISION = 1.0  # a standard normal prior on covariate effects keeps rare categories finite


class FreeValues:
    """The N numbers that Newton steps move: the intercepts that are not pinned, and any linear effects.

    Value n multiplies column `column[n]` of the design (0 is the constant) into coordinate `coordinate[n]`.
    `allowed` [C, P] holds some effects where they are.
    """

    def __init__(self, population: Population, allowed: Tensor | None = None) -> None:
        self.population, self.weights = population, population.prior.linear_weights()
        free = (population.low < population.high)[None].cpu()
        if self.weights is not None:
            movable = population.prior.movable.expand_as(self.weights).cpu()
            free = torch.cat([free, movable if allowed is None else movable & allowed])
        self.column, self.coordinate = free.nonzero().T
        self.is_effect = (self.column > 0).numpy()
        self.low = np.where(self.is_effect, -np.inf, population.low.cpu()[self.coordinate].numpy())
        self.high = np.where(self.is_effect, np.inf, population.high.cpu()[self.coordinate].numpy())

    def get(self) -> np.ndarray:
        return self._table()[self.column, self.coordinate].numpy()

    @torch.no_grad()
    def set(self, values: np.ndarray) -> None:
        table = self._table()
        table[self.column, self.coordinate] = torch.from_numpy(values)
        self.population.intercept.copy_(table[0])
        if self.weights is not None:
            self.weights.copy_(table[1:])

    def jacobian(self) -> np.ndarray:
        """[N, P] how far each value moves the log of each of the average customer's parameters."""
        return self.population.link.cpu()[self.coordinate].numpy() * ~self.is_effect[:, None]

    def design(self, covariates: Tensor) -> Tensor:
        """[B, N] how far each value moves its coordinate for each customer."""
        return torch.cat([covariates.new_ones(len(covariates), 1), covariates], 1)[:, self.column]

    def _table(self) -> Tensor:
        rows = [self.population.intercept[None], *([] if self.weights is None else [self.weights])]
        return torch.cat(rows).detach().cpu()
