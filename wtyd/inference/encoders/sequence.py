"""Encoders that read the gaps themselves."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.errors import WtydError
from wtyd.inference.encoders.base import Encoder

BUCKETS = (0, 4, 12, 32)
SEGMENT = BUCKETS[-1]


class SequenceEncoder(Encoder):
    """Gives each gap a vector in the context of its neighbours, and averages them by customer.

    Histories are cut into segments of at most 32 gaps, which are batched with others of like length. Cost
    therefore grows with the number of gaps alone, however long the longest history.
    """

    def __init__(self, outputs: int, shifts: int, hidden: Sequence[int], width: int) -> None:
        if not isinstance(width, int) or width < 1:
            raise WtydError(f"encoder.width={width} must be a whole number of units, such as 16.")
        super().__init__(outputs, shifts, hidden, learned=width)
        self.embed = nn.Linear(3, width)

    def contextualize(self, tokens: Tensor, padding: Tensor) -> Tensor:
        """[N, L, width] to the same shape; `padding` [N, L] marks the places after a segment's end."""
        raise NotImplementedError

    def read(self, histories: Histories) -> Tensor:
        owner = histories.owner
        relative = histories.log_gaps - (histories.recency / histories.frequency).log()[owner]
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
    def __init__(self, outputs: int, shifts: int, hidden: Sequence[int] = (64, 64), width: int = 16) -> None:
        super().__init__(outputs, shifts, hidden, width)
        self.gru = nn.GRU(width, width, batch_first=True)

    def contextualize(self, tokens: Tensor, padding: Tensor) -> Tensor:
        return self.gru(tokens)[0]  # causal, so padding at the end reaches no real gap


class TransformerEncoder(SequenceEncoder):
    """Self-attention without positions: in a renewal process the gaps' order says nothing."""

    def __init__(
        self, outputs: int, shifts: int, hidden: Sequence[int] = (64, 64), width: int = 16, heads: int = 2
    ) -> None:
        super().__init__(outputs, shifts, hidden, width)
        if not isinstance(heads, int) or heads < 1 or width % heads:
            raise WtydError(f"encoder.width={width} must be a multiple of encoder.heads={heads}.")
        self.layer = nn.TransformerEncoderLayer(width, heads, 2 * width, dropout=0.0, batch_first=True, norm_first=True)

    def contextualize(self, tokens: Tensor, padding: Tensor) -> Tensor:
        return self.layer(tokens, src_key_padding_mask=padding)
