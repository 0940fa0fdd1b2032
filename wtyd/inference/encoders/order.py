"""What an encoder reads of a history's order: which purchases are the latest, and what they came to."""

import torch
from torch import Tensor
from torch.nn.functional import pad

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
    count, end = histories.frequency, histories.start + histories.frequency
    mean_gap = (histories.recency + gap / 4) / (count + 0.25)

    def latest(values: Tensor, most: int) -> Tensor:
        """[most, B] the values [G] of each customer's last gap, of the one before it, and so on; then zeros."""
        back = torch.arange(most, device=count.device)[:, None]
        return pad(values, (1, 0)).take((end - back) * (back < count))

    columns, latest_gaps = [], latest(histories.gaps, max(LATEST_GAPS))
    for most in LATEST_GAPS:
        columns.append(((latest_gaps[:most].sum(0) / mean_gap + 0.25) / (count.clamp(max=most) + 0.25)).log())
    total_time = histories.by_gap(histories.total_time)
    ago = total_time - histories.elapsed

    def purchases_within(days: Tensor) -> Tensor:
        running = pad(ago < days, (1, 0)).cumsum(0)
        return (running.index_select(0, end) - running.index_select(0, histories.start)).double()

    for share in SHARES_OF_LIFE:
        columns.append(((purchases_within(share * total_time) + 0.5) / (share * count + 0.5)).log())
    columns += [purchases_within(multiple * gap).log1p() for multiple in TYPICAL_GAPS]
    columns.append(latest(relative_amounts(histories), 3).mean(0))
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


def relative_amounts(histories: Histories) -> Tensor:
    """[G] the log of each repeat purchase's amount over the customer's usual one; zero where it is unknown."""
    usual, repeats = histories.log_amounts
    return (repeats - histories.by_gap(usual)).nan_to_num(0).clamp(-3, 3)
