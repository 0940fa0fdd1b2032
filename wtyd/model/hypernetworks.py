"""Hyper-networks: how a customer's covariates shift the population parameters (Eq. 7)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from wtyd.errors import WtydError
from wtyd.model.parameters import Parameter
from wtyd.model.part import Part

BLOCKS = ("lifetime", "rate", "regularity")
Declared = Sequence[tuple[str, Parameter]]  # each parameter with its block


class Hypernetwork(Part, nn.Module):
    """Maps coded covariates [B, C] to shifts [B, P] of the parameters' log coordinates.

    `blocks` names the parts that covariates may move; the others stay global. They move a part's scale,
    and with `shapes` its other parameters as well.
    """

    movable: Tensor

    def __init__(
        self, covariates: int, declared: Declared, blocks: Sequence[str] = BLOCKS, shapes: bool = False
    ) -> None:
        super().__init__()
        if isinstance(blocks, str) or set(blocks) - set(BLOCKS):
            raise WtydError(f"prior.blocks={blocks} must be a list drawn from [{','.join(BLOCKS)}].")
        movable = [
            covariates > 0
            and block in blocks
            and parameter.bounds[0] < parameter.bounds[1]
            and (parameter.meaning is not None or (shapes and parameter.name != "k"))
            for block, parameter in declared
        ]
        self.register_buffer("movable", torch.tensor(movable), persistent=False)

    def linear_weights(self) -> Tensor | None:
        """The weights [C, P], if the shift is linear in the covariates: those get Newton steps and errors."""
        return None


class GlobalPrior(Hypernetwork):
    """The same parameters for everyone.

    Args:
        covariates: The number of coded covariates. WTYD supplies it.
        declared: The population's parameters, each with its block. WTYD supplies them.

    Example:
        >>> model = wtyd.fit(orders, "prior=global")
    """

    def __init__(self, covariates: int, declared: Declared) -> None:
        super().__init__(covariates, declared, blocks=())

    def forward(self, covariates: Tensor) -> Tensor:
        return covariates.new_zeros(len(covariates), len(self.movable))


class LogLinearPrior(Hypernetwork):
    """Each covariate multiplies each scale by a factor of its own.

    Args:
        covariates: The number of coded covariates. WTYD supplies it.
        declared: The population's parameters, each with its block. WTYD supplies them.
        blocks: Which of `lifetime`, `rate` and `regularity` the covariates may move.
        shapes: Whether they move each block's shape as well as its scale.

    Example:
        >>> model = wtyd.fit(orders, "prior=loglinear", "prior.blocks=[rate]", covariates=["channel"])
    """

    def __init__(
        self, covariates: int, declared: Declared, blocks: Sequence[str] = BLOCKS, shapes: bool = False
    ) -> None:
        super().__init__(covariates, declared, blocks, shapes)
        self.weight = nn.Parameter(torch.zeros(covariates, len(declared), dtype=torch.float64))

    def forward(self, covariates: Tensor) -> Tensor:
        return covariates @ self.weight * self.movable

    def linear_weights(self) -> Tensor:
        return self.weight


class MlpPrior(Hypernetwork):
    """A small network, for effects of covariates that bend or interact.

    Args:
        covariates: The number of coded covariates. WTYD supplies it.
        declared: The population's parameters, each with its block. WTYD supplies them.
        blocks: Which of `lifetime`, `rate` and `regularity` the covariates may move.
        shapes: Whether they move each block's shape as well as its scale.
        hidden: The width of its one hidden layer.
        penalty: The precision of a normal prior on its weights.

    Example:
        >>> model = wtyd.fit(orders, "prior=mlp", "prior.hidden=8", covariates=["age", "first_amount"])
    """

    def __init__(
        self,
        covariates: int,
        declared: Declared,
        blocks: Sequence[str] = BLOCKS,
        shapes: bool = False,
        hidden: int = 16,
        penalty: float = 10.0,
    ) -> None:
        super().__init__(covariates, declared, blocks, shapes)
        if not isinstance(hidden, int) or hidden < 1:
            raise WtydError(f"prior.hidden={hidden} must be a whole number of units, such as 16.")
        if not isinstance(penalty, int | float) or not 0 <= penalty < math.inf:
            raise WtydError(f"prior.penalty={penalty} must be a number of at least 0.")
        self.penalty = penalty
        last = nn.Linear(hidden, len(declared), bias=False)
        nn.init.zeros_(last.weight)
        self.network = nn.Sequential(nn.Linear(covariates, hidden), nn.Tanh(), last).double()

    def forward(self, covariates: Tensor) -> Tensor:
        return self.network(covariates) * self.movable
