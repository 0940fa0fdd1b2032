"""Recognition networks: from a history to the numbers that describe its posterior."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.errors import WtydError
from wtyd.inference.encoders.order import ORDER_FEATURES, order_features
from wtyd.model.part import Part

INPUTS = {"engineered": 7, "paper": 4, "raw": 4}  # how many fixed features each kind starts with


class Encoder(Part, nn.Module):
    """The paper's g + f(u): a global offset plus an MLP. A subclass says what it reads from the ITTs.

    The MLP takes fixed features, standardized on training data, then `read`'s learned features and the shift that
    the customer's covariates give to the parameters. The fixed `inputs` are `engineered` ratios, the `paper`'s
    statistics (Eq. 26), or `raw`: the count and the times alone, so that all else must be learned from the ITTs.

    Args:
        outputs: How many numbers the objective needs for each customer. WTYD supplies it.
        shifts: How many population parameters the covariates move. WTYD supplies it.
        hidden: The widths of the MLP's layers.
        fixed: How many columns a subclass's `features` adds to those of this class.
        learned: How many columns a subclass's `read` returns.
        inputs: The fixed features to start from: `engineered`, `paper` or `raw`.

    Example:
        >>> class MeanLogGap(Encoder):
        ...     def __init__(self, outputs, shifts, hidden=(64, 64)):
        ...         super().__init__(outputs, shifts, hidden, learned=1)
        ...     def read(self, histories):
        ...         return histories.mean(histories.log_gaps)[:, None]
        >>> model = wtyd.fit(orders, encoder=MeanLogGap)
    """

    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        outputs: int,
        shifts: int,
        hidden: Sequence[int],
        fixed: int = 0,
        learned: int = 0,
        inputs: str = "engineered",
    ) -> None:
        super().__init__()
        if isinstance(hidden, int | str) or not all(isinstance(size, int) and size > 0 for size in hidden):
            raise WtydError(f"encoder.hidden={hidden} must be a list of layer widths, such as [64,64].")
        if inputs not in tuple(INPUTS):
            raise WtydError(f"encoder.inputs={inputs} is not offered. Use {' or '.join(INPUTS)}.")
        self.inputs, self.learned, fixed = inputs, learned, INPUTS[inputs] + fixed
        self.in_order = False
        self.register_buffer("centre", torch.zeros(fixed))
        self.register_buffer("spread", torch.ones(fixed))
        self.offset = nn.Parameter(torch.zeros(outputs))
        widths = [fixed + learned + shifts, *hidden]
        layers = [layer for sizes in itertools.pairwise(widths) for layer in (nn.Linear(*sizes), nn.ReLU(inplace=True))]
        last = nn.Linear(widths[-1], outputs, bias=False)
        nn.init.zeros_(last.weight)
        self.head = nn.Sequential(*layers, last)

    def features(self, histories: Histories, gap: Tensor) -> Tensor:
        """[B, features], free of the time unit. The small constants keep logs of zero finite."""
        count, silence = histories.frequency, histories.silence
        times = [histories.recency / gap, histories.total_time / gap]
        if self.inputs == "paper":
            columns = [count.double(), times[0], count * (histories.mean_log_gap - gap.log()), times[1]]
        elif self.inputs == "raw":
            columns = [torch.log1p(count.double()), *((time + 0.02).log() for time in (*times, silence / gap))]
        else:
            pace = (histories.recency + gap) / (count + 1)
            columns = [
                torch.log1p(count.double()),
                (count == 0).double(),
                (pace / gap).log(),
                (times[1] + 0.02).log(),
                (silence / pace + 0.02).log(),
                torch.where(count > 0, histories.mean_log_gap - pace.log(), 0),
                torch.where(count > 1, (histories.log_gap_variance + 1e-3).log(), 0),
            ]
        return torch.stack(columns, 1).float()

    def read(self, histories: Histories) -> Tensor:
        """[B, learned]."""
        return self.offset.new_zeros(len(histories), 0)

    @torch.no_grad()
    def standardize(self, histories: Histories, gap: Tensor) -> None:
        spread, centre = torch.std_mean(self._checked_features(histories, gap), 0, correction=0)
        self.centre.copy_(centre)
        self.spread.copy_(spread.clamp(min=0.2))

    def forward(self, histories: Histories, shift: Tensor, gap: Tensor) -> Tensor:
        """[B, outputs], from the covariates' `shift` [B, shifts] and the log's typical `gap` in days."""
        return self.from_features(self.standardized(histories, gap), histories, shift)

    def read_in_order(self) -> None:
        """Called once on the encoder of a forecast head, before it is standardized and trained.

        The order of the ITTs says nothing about a renewal process's latents, but much about a habit that is changing.
        A subclass may switch to reading that order here. Its `histories` then carry amounts too.
        """
        self.in_order = True

    def standardized(self, histories: Histories, gap: Tensor) -> Tensor:
        """[B, features] the fixed features as the MLP takes them. Training does not change them."""
        return ((self._checked_features(histories, gap) - self.centre) / self.spread).clamp(-8, 8)

    def from_features(self, features: Tensor, histories: Histories, shift: Tensor) -> Tensor:
        """`forward`, given the `standardized` features."""
        learned = self._checked("read", self.read(histories), len(histories), self.learned)
        return self.offset + self.head(torch.cat([features, learned, shift.float()], 1))

    def _checked_features(self, histories: Histories, gap: Tensor) -> Tensor:
        return self._checked("features", self.features(histories, gap), len(histories), len(self.centre))

    def _checked(self, method: str, result: Tensor, customers: int, columns: int) -> Tensor:
        """What a subclass's `method` returned, as float32, or an error that says what is wrong with it."""
        if isinstance(result, Tensor) and result.shape == (customers, columns):
            return result.float()
        found = f"the shape {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        if not isinstance(result, Tensor) or result.dim() != 2 or len(result) != customers:
            fix = "Return a row for each customer, not for each ITT: histories.mean and histories.sum pool the ITTs"
        elif method == "read":
            fix = f"Pass learned={result.shape[1]} to Encoder.__init__"
        else:
            own = INPUTS[self.inputs]
            fix = (
                f"Add your columns to the {own} of super().features, and pass their number to Encoder.__init__ as fixed"
            )
        raise WtydError(
            f"{type(self).__name__}.{method} returned {found}, where [customers, columns] = [{customers}, {columns}] "
            f"is needed. {fix}."
        )


class MlpEncoder(Encoder):
    """Reads sums of the ITTs' powers 0.1, 0.2, ... (Eq. 26).

    With `engineered` inputs they enter as log power means, and with `raw` inputs they are left out.

    Args:
        outputs: How many numbers the objective needs for each customer. WTYD supplies it.
        shifts: How many population parameters the covariates move. WTYD supplies it.
        hidden: The widths of the MLP's layers.
        powers: How many powers to take, up to 50.
        inputs: The fixed features to start from: `engineered`, `paper` or `raw`.

    Example:
        >>> model = wtyd.fit(orders, "encoder=mlp", "encoder.powers=10")
    """

    def __init__(
        self, outputs: int, shifts: int, hidden: Sequence[int] = (64, 64), powers: int = 25, inputs: str = "engineered"
    ) -> None:
        if not isinstance(powers, int) or not 0 <= powers <= 50:
            raise WtydError(f"encoder.powers={powers} must be a whole number from 0 to 50.")
        self.powers = powers * (inputs != "raw")
        super().__init__(outputs, shifts, hidden, self.powers, inputs=inputs)

    def read_in_order(self) -> None:
        """Summaries of the latest purchases take the place of the powers."""
        super().read_in_order()
        first = self.head[0]
        assert isinstance(first, nn.Linear)
        self.head[0] = nn.Linear(
            first.in_features - self.powers + ORDER_FEATURES, first.out_features, first.bias is not None
        )
        count = INPUTS[self.inputs] + ORDER_FEATURES
        self.centre, self.spread = torch.zeros(count), torch.ones(count)

    def features(self, histories: Histories, gap: Tensor) -> Tensor:
        if self.in_order:
            return torch.cat([super().features(histories, gap), order_features(histories, gap)], 1)
        power = torch.arange(1, self.powers + 1, device=gap.device)[:, None] / 10
        if self.inputs == "paper":
            sums = histories.sum((power * (histories.log_gaps - gap.log()).float()).clamp(max=60).exp())
            return torch.cat([super().features(histories, gap), sums.T], 1)
        log_mean = (histories.recency / histories.frequency).log()
        relative = (histories.log_gaps - log_mean[histories.owner]).float()
        means = torch.where(histories.frequency > 0, histories.mean((power * relative).exp()), 1)
        return torch.cat([super().features(histories, gap), (means.log() / power).T], 1)
