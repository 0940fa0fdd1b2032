"""What a head reads, and what it learns from."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.parallel import ProcessGroup
from wtyd.model.population import Population

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule

FOLDS = 3  # of the customers. A head is judged on each by what it learned from the others


@dataclass(frozen=True)
class HeadInputs:
    """B customers as a head meets them: their `histories` in whole periods, and what the model made of them.

    Args:
        population: The fitted population.
        histories: The customers' purchases so far.
        p_alive: [B] the chance that each has not left.
        rate_if_alive: [B] the purchases a day that each makes in the long run, if they have not left.

    Example:
        >>> log_pace = (inputs.p_alive * inputs.rate_if_alive).log()
    """

    population: Population
    histories: Histories
    p_alive: Tensor
    rate_if_alive: Tensor

    def __getitem__(self, rows: Tensor) -> "HeadInputs":
        return HeadInputs(self.population, self.histories[rows], self.p_alive[rows], self.rate_if_alive[rows])


@dataclass(frozen=True)
class Examples:
    """What a head learns from at one origin: the model's forecast, and what the customers then did.

    Args:
        inputs: The customers as they were known at the origin.
        customer: [B] numbers, which are the same for a customer at every origin.
        expected: [B] the purchases that the model forecast from there to the cutoff.
        p_active: [B] the chance that it gave to any purchase.
        actual: [B] the purchases that they made.
        by_returners: [B] the purchases that every head adds, for the customers whom the model wrongly wrote off.

    Example:
        >>> misses = torch.cat([each.actual - each.expected for each in examples])
    """

    inputs: HeadInputs
    customer: Tensor
    expected: Tensor
    p_active: Tensor
    actual: Tensor
    by_returners: Tensor | None = None

    @property
    def fold(self) -> Tensor:
        return self.customer % FOLDS

    def __getitem__(self, rows: Tensor) -> "Examples":
        return replace(self, **{name: values[rows] for name, values in vars(self).items() if values is not None})


class HeadTrainer(Protocol):
    """Runs a head's LightningModule on the run's devices, with its logger and its checkpoint."""

    @property
    def processes(self) -> ProcessGroup: ...

    def fit(
        self,
        module: "LightningModule",
        training: Iterable[Any],
        validation: Iterable[Any],
        *,
        steps: int,
        every: int,
        patience: int,
    ) -> None:
        """Validate `every` so many steps, and end with the weights at which `head/validation_loss` was lowest."""
