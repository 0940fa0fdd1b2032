"""Recognition networks: from a history to the numbers that describe its posterior."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.errors import WtydError

OUTLINE = 7


class Encoder(nn.Module):
    """A global offset plus an MLP. A subclass says what it reads from the gaps, beside the outline.

    The MLP's inputs are the history's outline and fixed features, standardized on training data, then
    `read`'s learned features and the shift that the customer's covariates give to the parameters.
    """

    centre: Tensor
    spread: Tensor

    def __init__(self, outputs: int, shifts: int, hidden: Sequence[int], fixed: int = 0, learned: int = 0) -> None:
        super().__init__()
        if isinstance(hidden, int | str) or not all(isinstance(size, int) and size > 0 for size in hidden):
            raise WtydError(f"encoder.hidden={hidden} must be a list of layer widths, such as [64,64].")
        self.register_buffer("centre", torch.zeros(OUTLINE + fixed))
        self.register_buffer("spread", torch.ones(OUTLINE + fixed))
        self.offset = nn.Parameter(torch.zeros(outputs))
        widths = [OUTLINE + fixed + learned + shifts, *hidden]
        layers = [layer for sizes in itertools.pairwise(widths) for layer in (nn.Linear(*sizes), nn.ReLU())]
        last = nn.Linear(widths[-1], outputs, bias=False)
        nn.init.zeros_(last.weight)
        self.head = nn.Sequential(*layers, last)

    def features(self, histories: Histories, gap: Tensor) -> Tensor:
        """[B, OUTLINE + fixed] logs of ratios, so that neither the time unit nor a long silence matters."""
        count, silence = histories.frequency, histories.silence
        pace = (histories.recency + gap) / (count + 1)
        outline = [
            torch.log1p(count.double()),
            (count == 0).double(),
            (pace / gap).log(),
            (histories.total_time / gap + 0.02).log(),
            (silence / pace + 0.02).log(),
            torch.where(count > 0, histories.mean_log_gap - pace.log(), 0),
            torch.where(count > 1, (histories.log_gap_variance + 1e-3).log(), 0),
        ]
        return torch.stack(outline, 1).float()

    def read(self, histories: Histories) -> Tensor:
        """[B, learned]."""
        return self.offset.new_zeros(len(histories), 0)

    @torch.no_grad()
    def standardize(self, histories: Histories, gap: Tensor) -> None:
        spread, centre = torch.std_mean(self.features(histories, gap), 0, correction=0)
        self.centre.copy_(centre)
        self.spread.copy_(spread.clamp(min=0.2))

    def forward(self, histories: Histories, shift: Tensor, gap: Tensor) -> Tensor:
        """[B, outputs], from the covariates' `shift` [B, shifts] and the log's typical `gap` in days."""
        features = ((self.features(histories, gap) - self.centre) / self.spread).clamp(-8, 8)
        return self.offset + self.head(torch.cat([features, self.read(histories), shift.float()], 1))


class MlpEncoder(Encoder):
    """The paper's summary: sums of the gaps' powers 0.1, 0.2, ..., here as log power means."""

    def __init__(self, outputs: int, shifts: int, hidden: Sequence[int] = (64, 64), powers: int = 25) -> None:
        if not isinstance(powers, int) or not 0 <= powers <= 50:
            raise WtydError(f"encoder.powers={powers} must be a whole number from 0 to 50.")
        super().__init__(outputs, shifts, hidden, fixed=powers)
        self.powers = powers

    def features(self, histories: Histories, gap: Tensor) -> Tensor:
        power = torch.arange(1, self.powers + 1, device=gap.device)[:, None] / 10
        log_mean = (histories.recency / histories.frequency).log()
        relative = (histories.log_gaps - log_mean[histories.owner]).float()
        means = torch.where(histories.frequency > 0, histories.mean((power * relative).exp()), 1)
        return torch.cat([super().features(histories, gap), (means.log() / power).T], 1)
