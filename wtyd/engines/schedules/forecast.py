"""What buyers on a schedule will buy. In a cycle's standard days their gaps are an ordinary renewal process."""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from wtyd.caching import cached_property
from wtyd.data.histories import Histories
from wtyd.engines.periodic.forecast import FAINT, spacing_of
from wtyd.model.schedules.cycles import Cycle
from wtyd.model.schedules.law import LEVELS, Schedules, log_staying
from wtyd.numerics import fast_math
from wtyd.numerics.row_sums import sum_rows
from wtyd.numerics.tables import Rows

NEGLIGIBLE = 1e-7  # a chance of being alive on a cycle, below which it adds nothing to a forecast
SLIGHT_SHARE = 1e-5  # or this share of the customer's chance of being alive on any cycle
# Most of a base has long been silent. Where the chance of being alive on a cycle is faint, the days of silence and the
# frequency keep only so many binary digits. That moves a forecast of about 0.01 purchases by a few percent.
FAINT_SILENCE_BITS, FAINT_FREQUENCY_BITS = 6, 3
MOST_COUNTS = 384  # that are tabulated; beyond this, only every second or third is
CELLS_AT_ONCE, THINNED_AT_ONCE = 2**21, 2**18
LONGEST_GAP = 7300  # standard days, to which a gap's moments are summed
DAMPING = 1e-9  # of what wraps round in a transform


@dataclass(frozen=True)
class ScheduleForecast:
    """For B customers. Each figure counts only the event that they are on a schedule."""

    counts: Tensor  # [M]
    at_least: Tensor  # [B, M] the chance of so many purchases or more
    expected: Tensor  # [B]
    by_end: Tensor  # [B, E] the purchases up to each of the `ends`
    alive_at_horizon: Tensor  # [B]


class CycleTables:
    """One cycle's law at its L levels of adherence, for forecasts of `horizon` days."""

    def __init__(self, schedules: Schedules, cycle: Cycle, horizon: int) -> None:
        self.schedules, self.cycle, self.device = schedules, cycle, schedules.shape.device
        self.span = math.ceil(horizon * cycle.length / cycle.days) + 8  # standard days that hold any such horizon
        self.size = 2 ** math.ceil(math.log2(2 * self.span + 2))
        self.survival = schedules.survival(cycle, torch.arange(LONGEST_GAP, device=self.device))
        shortest_mean = self.survival[: cycle.length].sum(0).min().item()
        self.most = min(math.ceil(1.2 * self.span / shortest_mean) + 5, horizon)  # purchases

    @cached_property
    def rate(self) -> Tensor:
        """[L] purchases a day in the long run."""
        return self.cycle.length / self.cycle.days / self.survival.sum(0)

    @cached_property
    def log_gap_variance(self) -> Tensor:
        """[L] with the pauses left out, as a habit's k leaves out its lapses."""
        lengths = torch.arange(LONGEST_GAP, device=self.device)
        chances, logs = (
            -self.schedules.survival(self.cycle, lengths, pauses=False).diff(dim=0),
            lengths[1:].double().log(),
        )
        return (logs.square() @ chances) / chances.sum(0) - (logs @ chances / chances.sum(0)).square()

    @cached_property
    def _undamp(self) -> Tensor:
        return DAMPING ** (-torch.arange(self.span + 1, dtype=torch.float64, device=self.device) / self.size)

    @cached_property
    def _spectrum(self) -> Tensor:
        survival = self.schedules.survival(self.cycle, torch.arange(-1, self.span + 1, device=self.device))
        return torch.fft.rfft(-survival.diff(dim=0).T / self._undamp, self.size)

    def _cumulative(self, spectrum: Tensor) -> Tensor:
        return (torch.fft.irfft(spectrum)[..., : self.span + 1] * self._undamp).cumsum(-1).float()

    @cached_property
    def renewals(self) -> Tensor:
        """[L, span + 1] the purchases within so many standard days of one, with itself, if no one leaves."""
        return self._cumulative(1 / (1 - self._spectrum))

    def purchases(self, first: Tensor, days: Tensor) -> Tensor:
        """[L, A, E] those within `days` [A, E] standard days, given the `first` one's chances [L, A, span]."""
        different, place = days.unique(return_inverse=True)
        if len(different) > len(days):  # for a few ages and many dates, a transform is quicker than a product
            spectrum = (
                torch.fft.rfft(first.double(), self.size) * torch.fft.rfft(self.renewals.double(), self.size)[:, None]
            )
            by_day = torch.nn.functional.pad(torch.fft.irfft(spectrum).float().clamp(min=0), (1, 0))
            return by_day.gather(2, days.expand(len(first), -1, -1))
        lags = different - torch.arange(1, self.span + 1, device=days.device)[:, None]
        by_then = first @ (self.renewals[:, lags.clamp(min=0)] * (lags >= 0))
        return by_then.gather(2, place.expand(len(first), -1, -1))

    def at_least(self, counts: list[int]) -> Tensor:
        """[L, span + 1, M] the chance that those purchases number each of the evenly spaced `counts` or more."""
        power, columns = torch.ones_like(self._spectrum), []
        stride = self._spectrum ** (counts[1] - counts[0] if len(counts) > 1 else 1)
        for _ in counts:
            columns.append(torch.nn.functional.threshold(self._cumulative(power), 1e-7, 0))
            power = torch.view_as_complex(torch.nn.functional.hardshrink(torch.view_as_real(power * stride), 1e-100))
        return torch.stack(columns, 2)

    def first(self, ages: Tensor, span: int) -> Tensor:
        """[L, A, span] the chance that a gap of each of `ages` ends on each standard day to come."""
        low = int(ages.min())
        lengths = torch.arange(low, int(ages.max()) + span + 1, device=self.device)
        survival = self.schedules.survival(self.cycle, lengths).T
        chances = (-survival.diff(dim=1)).float().clamp(min=1e-20).unfold(1, span, 1)
        return chances[:, ages - low].div_(survival[:, ages - low, None].float())


class ScheduleForecaster:
    """For `horizon` days. Its tables hold for as long as the `schedules` do not change."""

    def __init__(self, schedules: Schedules, horizon: int) -> None:
        self.schedules, self.horizon = schedules, horizon
        self.tables = [CycleTables(schedules, cycle, horizon) for cycle in schedules.cycles]
        most = max(each.most for each in self.tables)
        counts = list(range(1, most + 1, math.ceil(most / MOST_COUNTS)))
        self.counts = torch.tensor(counts, dtype=torch.float64, device=schedules.shape.device)
        self.by_count = [each.at_least([count for count in counts if count <= each.most]) for each in self.tables]
        self.rates = torch.cat([each.rate for each in self.tables]).float()  # [C L] purchases a day in the long run
        self._lock = threading.Lock()
        self._asked: tuple[tuple[int, ...], int] = ((), 0)  # the date and ends that `_rows` are for, and their size
        self._rows: list[Rows] = []

    def forecast(self, histories: Histories, alive: Tensor, ends: Sequence[int]) -> ScheduleForecast:
        """`alive` [B, C, L] is the chance of being alive at each node. The histories share their date."""
        different, place = np.unique(np.array(ends, dtype=int), return_inverse=True)
        ends = different.tolist()
        on_cycle = alive.sum(2)
        is_member = on_cycle > (SLIGHT_SHARE * on_cycle.sum(1, keepdim=True)).clamp(min=NEGLIGIBLE)
        # A row for each customer and cycle that they may be on, in the order in which they are worked out.
        found, filled = alive.new_zeros(int(is_member.sum()), 2 + len(ends) + len(self.counts)), 0
        row_of = torch.zeros_like(is_member, dtype=torch.long)
        churn = self.schedules.churn(histories.covariates)
        for index in range(len(self.tables)):
            of_cycle = is_member[:, index].nonzero()[:, 0]
            for members, columns in self._on_cycle(index, histories, alive, churn, of_cycle, ends):
                found[filled : filled + len(members), : columns.shape[1]] = columns
                row_of[members, index] = torch.arange(len(members), device=members.device) + filled
                filled += len(members)
        cycles = is_member.sum(1)
        totals = sum_rows(found, row_of[is_member], cycles.cumsum(0) - cycles)

        expected, leaving, by_end, at_least = totals.split([1, 1, len(ends), len(self.counts)], 1)
        remaining = (on_cycle.sum(1) - leaving[:, 0]).clamp(min=0).double()
        by_end = by_end.index_select(1, torch.from_numpy(place).to(by_end.device))
        return ScheduleForecast(self.counts, at_least, expected[:, 0].double(), by_end, remaining)

    def _on_cycle(
        self,
        index: int,
        histories: Histories,
        alive: Tensor,
        churn: tuple[Tensor, Tensor],
        members: Tensor,
        ends: Sequence[int],
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """The `members` of one cycle in groups, each with the columns of `_thinned`, summed over the levels."""
        if not len(members):
            return
        alive = alive.flatten(0, 1).index_select(0, members * len(self.tables) + index)
        counts = self.counts[: self.by_count[index].shape[2]].float()
        a, b = (each[:, index].float() for each in churn)
        # At a given level, customers with the same silence and frequency have the same future.
        is_faint = alive.sum(1) < FAINT
        frequency = _rounded_where(is_faint, histories.frequency[members], FAINT_FREQUENCY_BITS)
        silence = _rounded_where(is_faint, histories.silence[members].round().long(), FAINT_SILENCE_BITS)
        by_silence, place = self._remembered(index, int(histories.now[0].floor()), silence, ends)
        keys = (place << 24) + frequency if len(a) == 1 else members
        for rows, examples, kind in _by_kind(keys, max(THINNED_AT_ONCE // by_silence[0].numel(), 1)):
            own_a, own_b = (each if len(a) == 1 else each[members[examples]] for each in (a, b))
            own_b = own_b + (frequency[examples, None] + 1)
            table = _thinned(by_silence.index_select(0, place[examples]), counts, own_a, own_b)
            levels = kind[:, None] * len(LEVELS) + torch.arange(len(LEVELS), device=kind.device)
            weights = alive.index_select(0, rows)
            yield members[rows], embedding_bag(levels, table.flatten(0, 1), mode="sum", per_sample_weights=weights)

    def _remembered(self, index: int, today: int, silence: Tensor, ends: Sequence[int]) -> tuple[Tensor, Tensor]:
        """One cycle's `_by_silence`, and each customer's row of it. A log's blocks all ask for the same rows."""
        key, size = (today, *ends), max(int(silence.max()) + 1, LONGEST_GAP)
        with self._lock:
            if self._asked[0] != key or self._asked[1] < size:
                self._asked, self._rows = (key, 2 * size), [Rows(2 * size, silence.device) for _ in self.tables]
            rows = self._rows[index]

        def compute(silences: Tensor) -> Tensor:
            return self._by_silence(self.tables[index], self.by_count[index], today, silences, ends).flatten(1)

        table, place = rows(silence, compute)
        return table.view(len(table), len(LEVELS), -1), place

    def _by_silence(
        self, tables: CycleTables, by_count: Tensor, today: int, silences: Tensor, ends: Sequence[int]
    ) -> Tensor:
        """[A, L, M + E + 1] if no one leaves: each count's chance, then the purchases by each end and the horizon."""
        silent, parts = silences.cpu().numpy()[:, None], []
        lengths = tables.cycle.standard_days(today - silent, silent + np.array([0, *ends, self.horizon]))
        for some in (
            torch.from_numpy(lengths).to(tables.device).split(max(CELLS_AT_ONCE // by_count[..., 0].numel(), 1))
        ):
            first, left = tables.first(some[:, 0], tables.span), some[:, 1:] - some[:, :1]
            part = first.new_zeros(*first.shape[:2], by_count.shape[2] + left.shape[1])
            # Months of unequal lengths give each of the ends a few different lengths in standard days.
            for days in left[:, -1].unique().tolist():
                own = (left[:, -1] == days).nonzero()[:, 0]
                part[:, own, : by_count.shape[2]] = first[:, own, :days] @ by_count[:, :days].flip(1)
            if ends:
                part[..., by_count.shape[2] :] = tables.purchases(first, left)
            parts.append(part.transpose(0, 1))
        return torch.cat(parts)

    def likeliest_wait(self, histories: Histories, alive: Tensor) -> Tensor:
        """[B] the days to the likeliest date of the next purchase, on the likeliest cycle."""
        wait, today = torch.ones_like(histories.total_time), int(histories.now[0].floor())
        silence, likeliest = histories.silence.round().long(), alive.sum(2).argmax(1)
        for index, tables in enumerate(self.tables):
            if not len(rows := (likeliest == index).nonzero()[:, 0]):
                continue
            cycle, silent = tables.cycle, silence[rows].cpu().numpy()
            different, place = np.unique(silent, return_inverse=True)
            ages = cycle.standard_days(today - different, different)
            # That is the next due date, or else tomorrow for someone who is a little late.
            options = np.stack(
                [cycle.calendar_days(today - different, (ages // cycle.length + 1) * cycle.length), different + 1]
            )
            spans = [torch.from_numpy(cycle.standard_days(today - different, options - back)) for back in (1, 0)]
            before, after = (
                self.schedules.survival(cycle, each.flatten().to(wait.device)).view(2, len(ages), -1) for each in spans
            )
            own = torch.from_numpy(place).to(wait.device)
            levels = alive.flatten(0, 1).index_select(0, rows * len(self.tables) + index)
            on_time, late = ((each.index_select(0, own) * levels).sum(1) for each in (before - after) / before[1])
            wait[rows] = torch.where(on_time >= late, torch.from_numpy(options[0] - different).to(wait)[own], 1)
        return wait


def _rounded_where(chosen: Tensor, counts: Tensor, bits: int) -> Tensor:
    """[B] whole `counts`, of which the `chosen` keep only their leading `bits`."""
    fraction, exponent = torch.frexp(counts.double())
    rounded = (fraction * 2**bits).round() * (exponent - bits).double().exp2()
    return torch.where(chosen, rounded.long(), counts)


def _by_kind(keys: Tensor, at_once: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """In runs of so many different `keys`: the places that have them, one place for each, and each place's kind."""
    ordered, order = keys.sort(stable=True)
    _, kind, sizes = ordered.unique_consecutive(return_inverse=True, return_counts=True)
    edges = torch.nn.functional.pad(sizes.cumsum(0), (1, 0))
    for first in range(0, len(sizes), at_once):
        own = edges[first : first + at_once + 1]
        yield order[own[0] : own[-1]], order[own[:-1]], kind[own[0] : own[-1]] - first


def _thinned(unthinned: Tensor, counts: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """[K, L, 2 + E + M] for someone alive whose chance of leaving after a purchase is Beta(`a`, `b`) [K, L].

    The columns are the purchases, the chance of leaving, the purchases by each end, and each count's chance.
    `unthinned` [K, L, M + E + 1] is for those who never leave.
    """
    # The columns come first in here, since arithmetic along so short a last axis is slow.
    by_column = unthinned.flatten(0, 1).T.contiguous()
    chance, by_end = by_column[: len(counts)], by_column[len(counts) :]
    a, b, spacing = a.expand_as(b).flatten(), b.flatten(), spacing_of(counts)[None]
    churn = a / (a + b + (counts[:, None] - 1))  # after each count of purchases
    made = _staying(a, b, counts, churn).mul_(chance)
    expected = spacing @ made
    columns = [expected, spacing @ churn.mul_(made), _shares_by_end(by_end, a, b).mul_(expected), made]
    return torch.cat(columns).T.contiguous().view(*unthinned.shape[:2], -1)


def _staying(a: Tensor, b: Tensor, counts: Tensor, churn: Tensor) -> Tensor:
    """[M, K] the chance of staying until each of `counts` purchases, given the `churn` after each."""
    if len(counts) < counts[-1]:  # some are left out
        return log_staying(a.double(), b.double(), counts[:, None] - 1).clamp(min=-40).exp().float()
    staying = torch.ones_like(churn)
    for before, stays, after in zip(staying, 1 - churn, staying[1:], strict=False):
        torch.mul(before, stays, out=after)
    return staying.clamp_(min=1e-17)


def _shares_by_end(count: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """[E, K] how a total is spread, from the purchases [E + 1, K] by each end and by the horizon if no one left.

    Each stretch is thinned by about the chance of staying until its middle purchase.
    """
    added = count.diff(dim=0, prepend=torch.zeros_like(count[:1])).clamp_(min=0)
    before = (count - (added + count.clamp(max=1)) / 2).clamp_(min=0)
    thinned = fast_math.exp(before.div_(b + (a - 1) / 2).log1p_().mul_(-a).clamp_(min=-40)).mul_(added)
    running = thinned.new_ones(len(count), len(count)).tril_() @ thinned
    return running[:-1] / running[-1].clamp(min=1e-30)
