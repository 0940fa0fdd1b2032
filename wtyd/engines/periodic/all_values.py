"""All that the Newton steps move in a whole-period model, as one vector."""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from wtyd.inference.mle.free_values import EFFECT_PRECISION, FreeValues
from wtyd.model.population import Population


class AllValues:
    """The population's free values, followed by each addition's."""

    def __init__(self, population: Population, allowed: Tensor | None = None) -> None:
        self.own, self.additions = FreeValues(population, allowed), population.additions()
        self.low, self.high = (self._joined(getattr(self.own, side), side) for side in ("low", "high"))
        self.centre = self._joined(np.zeros_like(self.own.low), "centre")
        names = ["own"] * len(self.own.low) + [name for name, each in self.additions.items() for _ in each.low]
        self.kinds = np.array(names)
        blocks = [each.precision.cpu().numpy() for each in self.additions.values()]
        self.precision = scipy.linalg.block_diag(np.diag(EFFECT_PRECISION * self.own.is_effect), *blocks)

    def get(self) -> np.ndarray:
        return self._joined(self.own.get(), "values")

    @torch.no_grad()
    def set(self, values: np.ndarray) -> None:
        own, *added = np.split(
            values, np.cumsum([len(self.own.low), *(len(each.low) for each in self.additions.values())])[:-1]
        )
        self.own.set(own)
        for addition, part in zip(self.additions.values(), added, strict=True):
            addition.values.copy_(torch.from_numpy(part))

    def gradient(self, log_likelihood: Tensor) -> np.ndarray:
        linear = [] if self.own.weights is None else [self.own.weights]
        inputs = [self.own.population.intercept, *linear, *(each.values for each in self.additions.values())]
        slopes = [
            each.cpu()
            for each in torch.autograd.grad(log_likelihood, inputs, retain_graph=True, materialize_grads=True)
        ]
        table = torch.cat([slopes[0][None], *slopes[1 : 1 + len(linear)]])
        return torch.cat([table[self.own.column, self.own.coordinate], *slopes[1 + len(linear) :]]).numpy()

    def _joined(self, own: np.ndarray, name: str) -> np.ndarray:
        return np.concatenate([own, *(getattr(each, name).detach().cpu().numpy() for each in self.additions.values())])
