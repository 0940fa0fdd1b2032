"""Encoders that read the inter-transaction times (ITTs) themselves."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.errors import WtydError
from wtyd.inference.encoders.base import Encoder
from wtyd.inference.encoders.order import TOKEN_FEATURES, order_tokens

BUCKETS = (0, 4, 12, 32)
SEGMENT = BUCKETS[-1]


class SequenceEncoder(Encoder):
    """Gives each ITT a vector in the context of its neighbours, and averages them by customer.

    Histories are cut into segments of at most 32 ITTs, which are batched with others of like length. Cost
    therefore grows with the number of ITTs alone, however long the longest history.

    In a forecast head it reads the latest 31 ITTs and the silence after them, and keeps the last state alone.
    """

    gap: Tensor  # the log's typical ITT

    def __init__(self, outputs: int, shifts: int, hidden: Sequence[int], width: int, inputs: str) -> None:
        if not isinstance(width, int) or width < 1:
            raise WtydError(f"encoder.width={width} must be a whole number of units, such as 16.")
        super().__init__(outputs, shifts, hidden, learned=width, inputs=inputs)
        self.embed = nn.Linear(3, width)
        if inputs != "engineered":
            self.register_buffer("gap", torch.ones((), dtype=torch.float64))

    def contextualize(self, tokens: Tensor, padding: Tensor) -> Tensor:
        """[N, L, width] to the same shape; `padding` [N, L] marks the places after a segment's end."""
        raise NotImplementedError

    @torch.no_grad()
    def standardize(self, histories: Histories, gap: Tensor) -> None:
        super().standardize(histories, gap)
        if self.inputs != "engineered" or self.in_order:
            self.gap.copy_(gap)

    def read_in_order(self) -> None:
        super().read_in_order()
        self.embed = nn.Linear(TOKEN_FEATURES, self.learned)
        self.register_buffer("gap", torch.ones((), dtype=torch.float64))

    def read(self, histories: Histories) -> Tensor:
        return self._latest_state(histories) if self.in_order else self._mean_state(histories)

    def _latest_state(self, histories: Histories) -> Tensor:
        """The state after the latest ITTs and the silence since. Each token says how long ago it was."""
        tokens, last = order_tokens(histories, self.gap, SEGMENT)
        states = self.offset.new_zeros(len(histories), self.learned)
        for shorter, longest in itertools.pairwise(BUCKETS):
            if len(rows := ((last >= shorter) & (last < longest)).nonzero()[:, 0]):
                padding = torch.arange(longest, device=last.device) > last[rows, None]
                found = self.contextualize(self.embed(tokens[rows, :longest]), padding).float()
                states = states.index_add(0, rows, found[torch.arange(len(rows), device=rows.device), last[rows]])
        return states

    def _mean_state(self, histories: Histories) -> Tensor:
        owner = histories.owner
        # Engineered inputs measure each ITT against its customer's own mean; the others must learn to.
        unit = (histories.recency / histories.frequency)[owner] if self.inputs == "engineered" else self.gap
        relative = histories.log_gaps - unit.log()
        ratio = relative.exp().clamp(max=10)
        tokens = self.embed(torch.stack([relative.clamp(min=-8), ratio - 1, (ratio - 1).abs()], 1).float())

        first = (histories.position % SEGMENT == 0).nonzero()[:, 0]
        length = (histories.frequency[owner[first]] - histories.position[first]).clamp(max=SEGMENT)
        total = self.offset.new_zeros(len(histories), tokens.shape[1])
        for shorter, longest in itertools.pairwise(BUCKETS):
            chosen = (length > shorter) & (length <= longest)
            if chosen.any():
                place = torch.arange(longest, device=owner.device)
                padding = place >= length[chosen, None]
                index = (first[chosen, None] + place).masked_fill(padding, 0)
                states = self.contextualize(tokens[index], padding).masked_fill(padding[..., None], 0)
                total = total.index_add(0, owner[first[chosen]], states.float().sum(1))
        return total / histories.frequency.clamp(min=1)[:, None]


class GruEncoder(SequenceEncoder):
    """Reads each customer's ITTs with a gated recurrent unit, and averages its states.

    Args:
        outputs: How many numbers the objective needs for each customer. WTYD supplies it.
        shifts: How many population parameters the covariates move. WTYD supplies it.
        hidden: The widths of the MLP's layers.
        width: The size of the vector that stands for each ITT.
        inputs: The fixed features to start from: `engineered`, `paper` or `raw`.

    Example:
        >>> model = wtyd.fit(orders, "encoder=gru", "encoder.width=32")
    """

    def __init__(
        self, outputs: int, shifts: int, hidden: Sequence[int] = (64, 64), width: int = 16, inputs: str = "engineered"
    ) -> None:
        super().__init__(outputs, shifts, hidden, width, inputs)
        self.gru = nn.GRU(width, width, batch_first=True)

    def contextualize(self, tokens: Tensor, padding: Tensor) -> Tensor:
        return self.gru(tokens)[0]  # causal, so padding at the end reaches no real ITT


class TransformerEncoder(SequenceEncoder):
    """Self-attention. It has positions only in a forecast head: in a renewal process the ITTs' order says nothing.

    Args:
        outputs: How many numbers the objective needs for each customer. WTYD supplies it.
        shifts: How many population parameters the covariates move. WTYD supplies it.
        hidden: The widths of the MLP's layers.
        width: The size of the vector that stands for each ITT.
        heads: The number of attention heads, which must divide `width`.
        inputs: The fixed features to start from: `engineered`, `paper` or `raw`.

    Example:
        >>> model = wtyd.fit(orders, "encoder=transformer", "encoder.heads=4")
    """

    def __init__(
        self,
        outputs: int,
        shifts: int,
        hidden: Sequence[int] = (64, 64),
        width: int = 16,
        heads: int = 2,
        inputs: str = "engineered",
    ) -> None:
        super().__init__(outputs, shifts, hidden, width, inputs)
        if not isinstance(heads, int) or heads < 1 or width % heads:
            raise WtydError(f"encoder.width={width} must be a multiple of encoder.heads={heads}.")
        self.layer = nn.TransformerEncoderLayer(width, heads, 2 * width, dropout=0.0, batch_first=True, norm_first=True)

    def contextualize(self, tokens: Tensor, padding: Tensor) -> Tensor:
        return self.layer(tokens, src_key_padding_mask=padding)
