"""The interface of a training objective, which also fixes what the encoder's outputs mean."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.errors import WtydError
from wtyd.model.parameters import Theta
from wtyd.model.part import Part
from wtyd.model.population import Population
from wtyd.model.simulation import Latents


@dataclass(frozen=True)
class Encoded:
    """B customers as an objective meets them."""

    population: Population
    histories: Histories
    theta: Theta
    code: Tensor  # [outputs, B], from the encoder
    units: Tensor  # [2], the log's typical gap and observation time in days


@dataclass(frozen=True)
class Terms:
    """Per-customer results, each [B]."""

    bound: Tensor  # on the log-likelihood
    loss: Tensor  # what the optimizer minimizes
    parts: dict[str, Tensor]  # for the training log


def switch(name: str, value: bool) -> bool:
    if not isinstance(value, bool):
        raise WtydError(f"objective.{name}={value} is not offered. Use true or false.")
    return value


class Objective(Part):
    """`draws` counts samples a customer; `trim` is the share of each tail that their noise leaves out.

    With `guess` the encoder corrects a hand-built guess at each posterior. Without, it must give all of it.
    """

    outputs: int

    def __init__(self, draws: int, trim: float, guess: bool = True) -> None:
        if not isinstance(draws, int) or draws < 1:
            raise WtydError(f"objective.draws={draws} must be a whole number, at least 1.")
        if not isinstance(trim, int | float) or not 0 <= trim < 0.5:
            raise WtydError(f"objective.trim={trim} must be at least 0 and below 0.5.")
        self.draws, self.trim, self.guess = draws, trim, switch("guess", guess)

    def check(self, population: Population) -> None:
        """Refuse a model that this objective cannot fit."""

    def noise(self, customers: int, generator: torch.Generator) -> Tensor:
        """[..., B] uniforms for one call of `terms`."""
        raise NotImplementedError

    def terms(self, encoded: Encoded, noise: Tensor) -> Terms:
        raise NotImplementedError

    def effective_share(self, encoded: Encoded, noise: Tensor) -> Tensor:
        """[B] the effective sample size of the draws as importance samples, over that of a perfect encoder's."""
        raise NotImplementedError

    def log_q(self, encoded: Encoded, latents: Latents) -> Tensor:
        """[B] the encoder's log density for known latents, which inference compilation maximizes."""
        raise NotImplementedError

    def proposal_code(self, code: Tensor) -> Tensor:
        """[10, B] what the encoder's output tells the exact quadrature."""
        raise NotImplementedError
