"""The interface of a head: a learned factor on each customer's forecast, for what the model leaves out."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.heads.columns import scaled
from wtyd.heads.examples import FOLDS, Examples, HeadInputs, HeadTrainer
from wtyd.heads.returners import Returners
from wtyd.heads.support import Support
from wtyd.inference.encoders.base import Encoder
from wtyd.inference.parallel import Columns
from wtyd.model.part import Part
from wtyd.model.population import Population
from wtyd.parts import Config, part_factory

LARGEST_LOG_FACTOR = 1.2  # a factor of 3.3 either way
CUSTOMERS_AT_ONCE = 2**14


class Head(Part, nn.Module):
    """Base class of the part `head`. A subclass gives `learn` and `forward`, and keeps what it learns in tensors.

    This class bounds the factor, keeps the base's total, and makes the other columns agree with the new forecast.
    The factor does not depend on the horizon, and leaves P(alive) as it is. The class also allows for a few returns of
    customers whom the model wrote off. Someone unlike any that the head learned from keeps the model's own forecast.

    Example:
        >>> class Tenure(Head):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.register_buffer("slope", torch.zeros((), dtype=torch.float64))
        ...     def learn(self, examples): ...  # sets self.slope
        ...     def forward(self, inputs):
        ...         return self.slope * inputs.histories.total_time.log1p()
    """

    reads_amounts: ClassVar[bool] = False
    """Whether its histories should carry amounts. If not, customers with the same dates are scored only once."""
    largest_log_factor: ClassVar[float] = LARGEST_LOG_FACTOR
    centre: Tensor
    log_level: Tensor
    return_chance: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros((), dtype=torch.float64))
        self.register_buffer("log_level", torch.zeros((), dtype=torch.float64))
        self.register_buffer("return_chance", torch.zeros((), dtype=torch.float64))
        self.support = Support()

    def build(self, encoder: Callable[..., Encoder], covariates: int) -> None:
        """Make any layers whose sizes depend on the model. `encoder(outputs, shifts)` makes one of the chosen class."""

    def learn(self, examples: Sequence[Examples]) -> None:
        """Fit to one set of `examples` for each origin.

        Only differences between customers matter, since each origin's total has shocks of its own.
        """
        raise NotImplementedError

    def forward(self, inputs: HeadInputs) -> Tensor:
        """[B] the log of each customer's factor, up to a constant. It is zero until `learn` is called.

        A second column, [B, 2], says how much larger the log factor on the hazard of the first purchase is.
        """
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """What the run's summary says of it, as plain data."""
        return {}

    def fit(self, examples: Sequence[Examples], trainer: HeadTrainer) -> list[Tensor]:
        """Learn from everyone. Returns `forward` for each origin, as from heads that had not seen those customers."""
        outputs = [torch.zeros_like(each.expected) for each in examples]
        for fold in range(FOLDS):
            other = copy.deepcopy(self)
            other.learn([each[(each.fold != fold).nonzero()[:, 0]] for each in examples])
            with torch.no_grad():
                for each, output in zip(examples, outputs, strict=True):
                    rows = (each.fold == fold).nonzero()[:, 0]
                    output[rows] = _columns(other.eval()(each.inputs[rows]))[:, 0]
        self.learn(examples)
        return outputs

    @torch.no_grad()
    def set_level(self, inputs: HeadInputs, expected: Tensor, log_level: float = 0.0) -> None:
        """Choose the constant so that the total of these customers' `expected` purchases moves by exp(`log_level`)."""
        logs = self._outputs(inputs)[:, 0]
        weight = expected * self.support(inputs.population, inputs.histories) + 1e-300
        self.centre.copy_(weight @ logs / weight.sum())
        self.log_level.copy_(log_level - (weight @ self._bounded(logs).exp() / weight.sum()).log())

    @torch.no_grad()
    def log_change(self, examples: Examples) -> float:
        """The log of the factor by which the head moves the total of these `examples`."""
        factor = (self._bounded(self._outputs(examples.inputs)[:, 0]) + self.log_level).exp()
        return (examples.expected @ factor / examples.expected.sum()).log().item()

    def returners(self, population: Population, histories: Histories, p_alive: Tensor) -> Returners:
        """Among `observed` histories, to which the model gives this `p_alive` [B]."""
        if_gone = self.return_chance * self.support(population, histories)
        return Returners.of(population.structure, histories, p_alive, if_gone)

    @torch.no_grad()
    def with_totals_kept(self, outputs: Tensor, examples: Examples) -> Tensor:
        """[B] the expected purchases under the `outputs` of `fit`, which move them between the customers of a fold."""
        logs, expected, fold = _columns(outputs)[:, 0], examples.expected, examples.fold

        def fold_sum(values: Tensor) -> Tensor:
            return values.new_zeros(FOLDS).index_add(0, fold, values)[fold]

        centred = logs - fold_sum(expected * logs) / fold_sum(expected)
        moved = expected * centred.clamp(-self.largest_log_factor, self.largest_log_factor).exp()
        moved = moved * fold_sum(expected) / fold_sum(moved)
        if examples.by_returners is None:
            return moved
        return (moved + examples.by_returners) * fold_sum(expected) / fold_sum(moved + examples.by_returners)

    @torch.no_grad()
    def adjust(self, population: Population, histories: Histories, scores: Columns, interval: float) -> Columns:
        """The periodic engine's `scores`, corrected. Their intervals have the probability `interval`."""
        inputs = HeadInputs(population, population.observed(histories), scores["p_alive"], scores["rate_if_alive"])
        outputs, support = self._outputs(inputs), self.support(population, inputs.histories)
        log_factor = support * (self._bounded(outputs[:, 0]) + self.log_level)
        if outputs.shape[1] == 1:
            return scaled(scores, log_factor.exp(), interval)
        log_hazard = log_factor + support * outputs[:, 1].clamp(-self.largest_log_factor, self.largest_log_factor)
        return scaled(scores, log_factor.exp(), interval, log_hazard.exp())

    def _outputs(self, inputs: HeadInputs) -> Tensor:
        """[B, 1 or 2]."""
        if len(chunks := inputs.histories.chunks(CUSTOMERS_AT_ONCE)) == 1:
            return _columns(self(inputs))
        return torch.cat([_columns(self(inputs[rows])) for rows in chunks])

    def _bounded(self, logs: Tensor) -> Tensor:
        return (logs - self.centre).clamp(-self.largest_log_factor, self.largest_log_factor)


def build_head(config: Config, covariates: int = 0, *, trust: bool = True) -> Head:
    """A head that has learned nothing yet. Its starting weights follow `config["seed"]`."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config["seed"])
        head = part_factory(config, "head", Head, trust)()
        head.build(part_factory(config, "encoder", Encoder, trust), covariates)
        return head


def _columns(outputs: Tensor) -> Tensor:
    return (outputs[:, None] if outputs.dim() == 1 else outputs).double()
