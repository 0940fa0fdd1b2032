"""The law of a gap at the N nodes of a shared grid, as tables that are filled on demand and read by interpolation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from wtyd.model.renewal.discrete import PeriodLaw
from wtyd.numerics import fast_math
from wtyd.numerics.row_sums import sum_rows
from wtyd.numerics.tables import LOWEST_OCTAVE, Rows, octave_knot, octave_place

OCTAVES = 40
WIDTHS = 96  # knots for the width of the period in which a gap ends
NARROWEST = 1 / 8  # below this speed a period's chance is in proportion to its width
LOG_FLOOR = -20.0  # of a survival. It keeps out denormal numbers, which are slow
CELLS_AT_ONCE = 2**18  # of a table that is being filled: more would outgrow the cache, and fewer wait on Python


@dataclass(frozen=True)
class Steps:
    """Knots in each doubling: of a gap's length, of a period's width, and of the moment of leaving.

    Any lapses are worked out in `dtype`.
    """

    length: int
    width: int
    leaving: int
    dtype: torch.dtype = torch.float32


FINE, MEDIUM, COARSE = Steps(64, 4, 4, torch.float64), Steps(32, 1, 3), Steps(16, 1, 2)


class GapTables:
    """Lengths are in periods, and results in float32. Threads may share the tables.

    Every chance is over that of lasting half a period, which is all the normalizing that a steady clock needs.
    """

    def __init__(self, law: PeriodLaw, steps: Steps, longest_pause: float) -> None:
        self.law, self.steps, self.longest_pause = law, steps, longest_pause
        self._log_unit = law.log_survival(law.k.new_tensor(0.5))
        knots, device = OCTAVES * steps.length, law.k.device
        self._steady_chances, self._log_chances = Rows(knots, device), Rows(2 * knots * WIDTHS, device)
        self._log_survivals, self._survivals, self._long_pauses = (Rows(knots, device) for _ in range(3))
        self._mean_survivals = Rows(OCTAVES * steps.leaving, device)

    def log_chances(self, start: Tensor, firsts: Tensor, repeats: Tensor | None = None) -> Tensor:
        """[B, N] on a steady clock, the summed log chances of gaps that end within a period from `start` [G].

        Each customer's gaps begin at `firsts` [B], and each gap counts `repeats` times.
        """
        knots, weights = self._knots(start[:, None])
        weights = weights if repeats is None else weights * repeats[:, None]
        return _read(self._steady_chances, self._steady_chance_rows, knots, weights, firsts)

    def log_chances_given(self, opening: Tensor, start: Tensor, width: Tensor, firsts: Tensor) -> Tensor:
        """The same on an uneven clock, per unit of the last period's `width`, for gaps that outlast their `opening`."""
        # A gap that ends straight after its opening has rows of its own, with the survival divided out. At a fast and
        # sharp node both logs are huge, and their difference would be lost in float32.
        is_next = (start == opening)[:, None]
        knots, weights = self._knots(start[:, None])
        narrower, share = octave_place(width.clamp(NARROWEST, 2**10)[:, None], self.steps.width)
        keys, share = 2 * (knots * WIDTHS + narrower) + is_next, share.float()
        keys, weights = torch.cat([keys, keys + 2], 1), torch.cat([weights * (1 - share), weights * share], 1)
        log_chances = _read(self._log_chances, self._log_chance_rows, keys, weights, firsts)
        knots, weights = self._knots(opening[:, None])
        return log_chances.sub_(_read(self._log_survivals, self._log_survival_rows, knots, weights * ~is_next, firsts))

    def log_survival(self, lengths: Tensor) -> Tensor:
        """[B, N] at `lengths` [B]."""
        return _read(self._log_survivals, self._log_survival_rows, *self._knots(lengths[:, None]))

    def survival(self, lengths: Tensor, factors: Tensor | None = None) -> Tensor:
        """[B, N] at `lengths` [B, V], times any `factors` [B, V], and added up."""
        keys, weights = self._knots(lengths)
        weights = weights if factors is None else weights * factors.repeat(1, 2)
        return _read(self._survivals, self._survival_rows, keys, weights)

    def mean_survival(self, spans: Tensor) -> Tensor:
        """[S, N] over each of the `spans` [S] between two knots of the moment of leaving."""
        table, place = self._mean_survivals(spans, self._mean_survival_rows)
        return table.index_select(0, place)

    def long_pause(self, ages: Tensor) -> Tensor:
        """[B, N] the chance that a gap of each of these `ages` [B] is a long pause."""
        return _read(self._long_pauses, self._long_pause_rows, *self._knots(ages[:, None]))

    def _knots(self, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """[B, 2 V] the knots on each side of `lengths` [B, V], and their weights."""
        below, share = octave_place(lengths, self.steps.length)
        # The knot above a length that is on one has no say, and short whole lengths would each have a row made for it.
        above = below + (1 if share.requires_grad else share > 0)
        share = share.float()
        return torch.cat([below, above], 1), torch.cat([1 - share, share], 1)

    def _steady_chance_rows(self, knots: Tensor) -> Tensor:
        width_of_one = -LOWEST_OCTAVE * self.steps.width
        return self._log_chance_rows(2 * (knots * WIDTHS + width_of_one))

    def _log_chance_rows(self, keys: Tensor) -> Tensor:
        """A key holds the knots of the start and the width, and is odd if the gap is known to last to its start."""

        def rows(some: Tensor) -> Tensor:
            start = self._lengths(some // 2 // WIDTHS)
            width = octave_knot(some // 2 % WIDTHS, self.steps.width)[:, None]
            log_chance = self.law.log_between(start, width, self.steps.dtype)
            log_given = self._log_unit.to(log_chance.dtype)
            if len(known := (some % 2).nonzero()[:, 0]):
                log_survival = self.law.log_survival(start[known], self.steps.dtype)
                log_given = log_given.expand_as(log_chance).index_copy(0, known, log_survival)
            return (log_chance - log_given).clamp(min=-1e9).float() - width.log().float()

        return self._in_runs(rows, keys)

    def _log_survival_rows(self, knots: Tensor) -> Tensor:
        return self._in_runs(lambda some: self._exact_log_survival(self._lengths(some)), knots)

    def _survival_rows(self, knots: Tensor) -> Tensor:
        table, place = self._log_survivals(knots, self._log_survival_rows)
        return _floored_exp(table.index_select(0, place))

    def _mean_survival_rows(self, spans: Tensor) -> Tensor:
        def rows(some: Tensor) -> Tensor:
            low, high = (octave_knot(some + side, self.steps.leaving)[:, None, None] for side in (0, 1))
            share = low.new_tensor([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5])[:, None]  # Gauss-Legendre
            first, middle, third = _floored_exp(self._exact_log_survival(low + share * (high - low))).unbind(1)
            return (5 * (first + third) + 8 * middle) / 18

        return self._in_runs(rows, spans)

    def _long_pause_rows(self, knots: Tensor) -> Tensor:
        def rows(some: Tensor) -> Tensor:
            chance = self.law.long_pause(self._lengths(some), self.longest_pause).float()
            return torch.nn.functional.threshold(chance, 1e-9, 0)

        return self._in_runs(rows, knots)

    def _lengths(self, knots: Tensor) -> Tensor:
        return octave_knot(knots, self.steps.length)[:, None]

    def _exact_log_survival(self, lengths: Tensor) -> Tensor:
        log_survival = self.law.log_survival(lengths, self.steps.dtype)
        return (log_survival - self._log_unit.to(log_survival.dtype)).clamp(min=-1e9).float()

    def _in_runs(self, rows: Callable[[Tensor], Tensor], keys: Tensor) -> Tensor:
        runs = keys.split(CELLS_AT_ONCE // len(self._log_unit) + 1)
        if len(runs) == 1:
            return rows(keys)
        if torch.is_grad_enabled():
            return torch.cat([rows(some) for some in runs])
        table = self._log_unit.new_empty(len(keys), len(self._log_unit), dtype=torch.float32)
        for some, part in zip(runs, table.split(len(runs[0])), strict=True):  # with no second copy of it all
            part.copy_(rows(some))
        return table


def _read(
    rows: Rows, compute: Callable[[Tensor], Tensor], keys: Tensor, weights: Tensor, firsts: Tensor | None = None
) -> Tensor:
    """The rows at `keys` [G, V] times their `weights`, summed for each of the G, or over runs from `firsts`."""
    table, place = rows(keys.flatten(), compute)
    firsts = torch.arange(len(keys), device=keys.device) if firsts is None else firsts
    return sum_rows(table, place, firsts * keys.shape[1], weights.flatten())


def _floored_exp(log_survival: Tensor) -> Tensor:
    return (fast_math.exp(log_survival.clamp(LOG_FLOOR, 40)) - math.exp(LOG_FLOOR)).relu()
