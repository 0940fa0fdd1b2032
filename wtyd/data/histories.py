"""Ragged batches of purchase histories: what the model sees of its customers."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from wtyd.caching import cached_property
from wtyd.numerics.distinct import counted_by_owner, distinct_rows

SAME_MOMENT = 1 + 1e-7  # a factor on a time that keeps a purchase at that very moment, whatever the rounding in a sum


@dataclass(frozen=True)
class Histories:
    """A batch of B customers and their G gaps between purchases, the inter-transaction times (ITTs) of Eq. 1.

    The gaps are not padded: they lie in one tensor, customer after customer. `owner` gives each gap's customer, and
    `sum` and `mean` pool values by customer. Times are float64 days.

    Args:
        gaps: [G] the time from each purchase to the same customer's next.
        frequency: [B] each customer's repeat purchases, which is also their number of gaps.
        recency: [B] the time from the first purchase to the last.
        total_time: [B] the time from the first purchase to the cutoff.
        covariates: [B, C] the coded covariates.
        now: [B] the cutoff, in days since 1970. It is NaN where no date is known.
        ended: [B] the time from the first purchase to a known cancellation. It is infinite for a customer who has
            none by the cutoff, and NaN where the log does not record them.

    Example:
        >>> histories = wtyd.Histories.of([[10.0, 20.0], []], total_time=[45.0, 8.0])
        >>> histories.mean(histories.gaps)
        tensor([15.,  0.], dtype=torch.float64)
    """

    gaps: Tensor  # [G], customer after customer
    frequency: Tensor  # [B] int64, repeat purchases
    recency: Tensor  # [B], from the first purchase to the last
    total_time: Tensor  # [B], from the first purchase to the cutoff
    covariates: Tensor  # [B, C], coded
    now: Tensor = None  # type: ignore[assignment]  # [B] the cutoff in days since 1970; NaN where no date is known
    ended: Tensor = None  # type: ignore[assignment]  # [B]
    amounts: Tensor | None = None
    """[B + G] of the first purchases, then of the repeats. Read them as `first_amount` and `repeat_amounts`."""

    def __post_init__(self) -> None:
        for name in ("now", "ended"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, torch.full_like(self.total_time, torch.nan))

    @classmethod
    def of(cls, gaps: Sequence[Sequence[float]], total_time: Sequence[float]) -> "Histories":
        """Histories written out by hand, a list of gaps a customer."""
        return cls(
            torch.tensor([gap for own in gaps for gap in own], dtype=torch.float64),
            torch.tensor([len(own) for own in gaps], dtype=torch.int64),
            torch.tensor([sum(own) for own in gaps], dtype=torch.float64),
            torch.tensor(total_time, dtype=torch.float64),
            torch.zeros(len(gaps), 0, dtype=torch.float64),
        )

    @classmethod
    def newborn(cls, covariates: Tensor, now: float = torch.nan) -> "Histories":
        """Customers at the moment of their first purchase, known only by `covariates` [B, C]."""
        zero = covariates.new_zeros(len(covariates))
        return cls(zero[:0], zero.long(), zero, zero, covariates, zero + now)

    @classmethod
    def concatenate(cls, parts: Sequence["Histories"]) -> "Histories":
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls) if field.name != "amounts")
        joined = cls(*(torch.cat(column) for column in columns))
        if all(part.amounts is None for part in parts):
            return joined
        first, repeats = zip(*((part.first_amount, part.repeat_amounts) for part in parts), strict=True)
        return joined.with_amounts(torch.cat(first), torch.cat(repeats))

    def __len__(self) -> int:
        return len(self.frequency)

    def __getitem__(self, rows: Tensor) -> "Histories":
        """The customers at the integer positions `rows`."""
        rows = rows.to(self.frequency.device)
        frequency = self.frequency.index_select(0, rows)  # several times quicker than brackets
        shift = self.start.index_select(0, rows) - (frequency.cumsum(0) - frequency)
        gaps = shift.index_select(0, torch.repeat_interleave(frequency))
        gaps += torch.arange(len(gaps), device=gaps.device)
        others = (self.recency, self.total_time, self.covariates, self.now, self.ended)
        chosen = Histories(self.gaps.index_select(0, gaps), frequency, *(each.index_select(0, rows) for each in others))
        if self.amounts is None:
            return chosen
        return chosen.with_amounts(self.first_amount.index_select(0, rows), self.repeat_amounts.index_select(0, gaps))

    def with_amounts(self, first: Tensor, repeats: Tensor) -> "Histories":
        """With the amounts of the `first` purchases [B], and of the `repeats` [G] that end each gap."""
        return replace(self, amounts=torch.cat([first, repeats]))

    def without_amounts(self) -> "Histories":
        return self if self.amounts is None else replace(self, amounts=None)

    @property
    def first_amount(self) -> Tensor:
        """[B], NaN where unknown."""
        return torch.full_like(self.recency, torch.nan) if self.amounts is None else self.amounts[: len(self)]

    @property
    def repeat_amounts(self) -> Tensor:
        """[G] of the purchase that ends each gap, NaN where unknown."""
        return torch.full_like(self.gaps, torch.nan) if self.amounts is None else self.amounts[len(self) :]

    def without_gaps(self) -> "Histories":
        """The same times and covariates with no ITTs, which is cheap to index many times over."""
        return replace(self, gaps=self.gaps[:0], frequency=torch.zeros_like(self.frequency), amounts=None)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Histories":
        held = {field.name: each for field in fields(self) if (each := getattr(self, field.name)) is not None}
        return Histories(**{name: each.to(device, non_blocking=non_blocking) for name, each in held.items()})

    @cached_property
    def start(self) -> Tensor:
        """[B] where each customer's gaps begin."""
        return self.frequency.cumsum(0) - self.frequency

    @cached_property
    def owner(self) -> Tensor:
        """[G] the customer of each gap."""
        return torch.repeat_interleave(self.frequency, output_size=len(self.gaps))

    @cached_property
    def position(self) -> Tensor:
        """[G] each gap's place in its own history."""
        return torch.arange(len(self.gaps), device=self.gaps.device).sub_(self.by_gap(self.start))

    @cached_property
    def elapsed(self) -> Tensor:
        """[G] the time from the customer's first purchase to the end of each gap."""
        running = torch.nn.functional.pad(self.gaps, (1, 0)).cumsum(0)
        return running[1:] - self.by_gap(running.index_select(0, self.start))

    @cached_property
    def different_gaps(self) -> tuple[Tensor, Tensor, Tensor]:
        """Equal gaps of one customer, taken once: [K] their places, [K] their counts, and [B] each customer's first."""
        lengths = pd.factorize(self.gaps.cpu().numpy())[0]
        found = counted_by_owner(self.owner.cpu().numpy(), lengths, len(self))
        places, counts, starts = (torch.from_numpy(each).to(self.gaps.device) for each in found)
        return places, counts, starts

    @cached_property
    def silence(self) -> Tensor:
        """[B] the time since the last purchase; never quite zero, so that its log is finite."""
        return (self.total_time - self.recency).clamp(min=1e-30)

    @cached_property
    def has_ended(self) -> Tensor:
        """[B] who is known to have left."""
        return self.ended < torch.inf

    @cached_property
    def quiet(self) -> Tensor:
        """[B] the time from the last purchase to a known end, or else to the cutoff."""
        return torch.where(self.has_ended, self.ended - self.recency, self.silence)

    @cached_property
    def log_gaps(self) -> Tensor:
        return self.gaps.log()

    @cached_property
    def mean_log_gap(self) -> Tensor:
        """[B], zero without gaps."""
        return self.mean(self.log_gaps)

    @cached_property
    def log_gap_variance(self) -> Tensor:
        """[B] the mean squared deviation of the log gaps, zero with fewer than two."""
        return self.mean((self.log_gaps - self.by_gap(self.mean_log_gap)).square())

    def by_gap(self, values: Tensor) -> Tensor:
        """Repeat each customer's entry of [B] for each of their gaps, into [G]."""
        return values.index_select(0, self.owner)

    @cached_property
    def log_amounts(self) -> tuple[Tensor, Tensor]:
        """[B] each customer's mean log amount, and [G] that of each repeat purchase. Both are NaN if none was paid."""
        first, repeats = (
            each.log().nan_to_num(torch.nan, torch.nan, torch.nan) for each in (self.first_amount, self.repeat_amounts)
        )
        known = ~first.isnan() + self.frequency - self.sum(repeats.isnan().double())
        return (first.nan_to_num(0) + self.sum(repeats.nan_to_num(0))) / known, repeats

    def sum(self, values: Tensor) -> Tensor:
        """Add up [..., G] by customer into [..., B]."""
        totals = values.new_zeros(*values.shape[:-1], len(self))
        return totals.scatter_add(-1, self.owner.expand_as(values), values)

    def mean(self, values: Tensor) -> Tensor:
        return self.sum(values) / self.frequency.clamp(min=1)

    def fingerprints(self) -> np.ndarray:
        """[B] 64-bit hashes, equal for equal histories."""

        def bits(column: Tensor) -> np.ndarray:
            return column.contiguous().cpu().numpy().view(np.uint64)

        key = np.zeros(len(self), dtype=np.uint64)
        for column in (self.now, *self.covariates.T, self.total_time):
            key = _mix(key ^ bits(column))
        if (recorded := ~self.ended.isnan()).any():
            key = np.where(recorded.cpu().numpy(), _mix(key ^ bits(self.ended)), key)
        running = np.append(np.uint64(0), _mix(_mix(bits(self.gaps)) + bits(self.position)).cumsum())
        return key + np.diff(running[np.append(0, self.frequency.cumsum(0).cpu().numpy())])

    def distinct(self) -> tuple["Histories", Tensor]:
        """The different histories, without their amounts, and [B] the place of each customer's among them.

        In a daily log the one-time buyers alone collapse to a row a day.
        """
        example, place = distinct_rows(self.fingerprints())
        device = self.gaps.device
        return self.without_amounts()[torch.from_numpy(example).to(device)], torch.from_numpy(place).to(device)

    def chunks(self, customers: int, rows: Tensor | None = None) -> list[Tensor]:
        """Runs of positions, in all rows or in `rows`, that each weigh about as much as `customers` short histories."""
        weight = (1 + (self.frequency if rows is None else self.frequency[rows]) // 16).cumsum(0)
        sizes = ((weight - 1) // customers).unique_consecutive(return_counts=True)[1]
        return list(torch.arange(len(weight), device=weight.device).split(sizes.tolist())) if len(weight) else []

    def until(self, total_time: Tensor) -> "Histories":
        """The histories as they stood at an earlier `total_time` [B]."""
        known = self.elapsed <= self.by_gap(total_time) * SAME_MOMENT
        counts, now = (self.sum(known.long()), self.sum(self.gaps * known)), self.now - (self.total_time - total_time)
        ended = torch.where(self.ended > total_time, torch.inf, self.ended)
        earlier = Histories(self.gaps[known], *counts, total_time, self.covariates, now, ended)
        return earlier if self.amounts is None else earlier.with_amounts(self.first_amount, self.repeat_amounts[known])


def _mix(bits: np.ndarray) -> np.ndarray:
    """The finalizer of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits
