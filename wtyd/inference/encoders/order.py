"""What an encoder reads of a history's order: which purchases are the latest, and what they came to."""

import torch
from torch import Tensor

from wtyd.data.histories import Histories

LATEST_GAPS = (1, 3, 8)
SHARES_OF_LIFE = (1 / 2, 1 / 4)
TYPICAL_GAPS = (0.5, 2, 8, 32)
ORDER_FEATURES = len(LATEST_GAPS) + len(SHARES_OF_LIFE) + len(TYPICAL_GAPS) + 1
TOKEN_FEATURES = 6


def order_features(histories: Histories, gap: Tensor) -> Tensor:
    """[B, ORDER_FEATURES] fixed summaries, all logs and free of the time unit. `gap` is the log's typical ITT.

    They are the latest ITTs over the customer's mean ITT, the purchases in the last part of their life over their
    share, the purchases in the last few typical gaps, and the latest amounts over the customer's usual one.
    """
    count, owner = histories.frequency, histories.owner
    from_last = count[owner] - histories.position
    ago = histories.total_time[owner] - histories.elapsed
    mean_gap = (histories.recency + gap / 4) / (count + 0.25)

    columns = []
    for latest in LATEST_GAPS:
        own = (from_last <= latest).double()
        columns.append(((histories.sum(histories.gaps * own) / mean_gap + 0.25) / (histories.sum(own) + 0.25)).log())
    for share in SHARES_OF_LIFE:
        recent = histories.sum((ago < share * histories.total_time[owner]).double())
        columns.append(((recent + 0.5) / (share * count + 0.5)).log())
    columns += [histories.sum((ago < multiple * gap).double()).log1p() for multiple in TYPICAL_GAPS]
    columns.append(histories.sum(relative_amounts(histories) * (from_last <= 3)) / 3)
    return torch.stack(columns, 1).float()


def order_tokens(histories: Histories, gap: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Tokens [B, `length`, TOKEN_FEATURES] of the latest ITTs, oldest first, and then one for the silence since.

    Also gives [B] the place of that last token. The places after it are padding.
    """
    count, owner = histories.frequency, histories.owner
    last = count.clamp(max=length - 1)
    mean_gap = (histories.recency + gap / 4) / (count + 0.25)

    def token(days: Tensor, ago: Tensor, own_gap: Tensor, later: Tensor, amount: Tensor, is_silence: float) -> Tensor:
        columns = [(days / own_gap + 0.05).log(), (days / gap + 0.05).log() / 2, (ago / gap + 0.1).log() / 2]
        return torch.stack([*columns, later.log1p() / 2, amount, torch.full_like(days, is_silence)], 1).float()

    later = count[owner] - histories.position
    ago = histories.total_time[owner] - histories.elapsed
    gaps = token(histories.gaps, ago.clamp(min=0), mean_gap[owner], later.double(), relative_amounts(histories), 0.0)
    zero = torch.zeros_like(mean_gap)
    tokens = gaps.new_zeros(len(histories), length, TOKEN_FEATURES)
    kept = later < length
    tokens[owner[kept], (last[owner] - later)[kept]] = gaps[kept]
    tokens[torch.arange(len(last), device=last.device), last] = token(
        histories.silence, zero, mean_gap, zero, zero, 1.0
    )
    return tokens, last


def log_amounts(histories: Histories) -> tuple[Tensor, Tensor]:
    """[B] each customer's mean log amount, and [G] that of each repeat purchase. Both are NaN where none was paid."""
    first, repeats = (
        torch.where(each > 0, each, torch.nan).log() for each in (histories.first_amount, histories.repeat_amounts)
    )
    known = first.isfinite() + histories.sum(repeats.isfinite().double())
    return (first.nan_to_num(0) + histories.sum(repeats.nan_to_num(0))) / known, repeats


def relative_amounts(histories: Histories) -> Tensor:
    """[G] the log of each repeat purchase's amount over the customer's usual one; zero where it is unknown."""
    usual, repeats = log_amounts(histories)
    return (repeats - usual[histories.owner]).nan_to_num(0).clamp(-3, 3)
