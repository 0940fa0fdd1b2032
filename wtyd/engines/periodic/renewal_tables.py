"""What a customer at each node of a shared grid will buy, if they never leave, by the age of their censored gap.

The first purchase to come is exact. Those that follow it come from the renewal equation for a steady clock, solved
by FFT and read at the clock's time, with a factor for how many more or fewer share a period at another speed.
"""

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor

from wtyd.caching import cached_property
from wtyd.engines.periodic.posterior import Tables
from wtyd.model.clock import ClockTime
from wtyd.numerics import fast_math
from wtyd.numerics.tables import octave_knot, octave_place

LONGEST = 4096  # periods in a horizon; the FFTs grow with it
BEYOND = 800  # periods past the horizon in which the clock still bears on the date of the next purchase
AGE_OFFSET = 4.0  # ages are tabulated evenly up to about this many periods, and geometrically beyond
CELLS_AT_ONCE = 2**20  # of the columns that are being worked out
TRANSFORMED_AT_ONCE, FEWEST_TRANSFORMED = 2**20, 256  # cells, and nodes
# A small log's run reads each table twice, for its forecast and for its report. Making one anew costs about as much
# time as the system takes to find the memory for it.
CELLS_KEPT, MANY_CUSTOMERS, PASSING_REQUESTS = 2**21, 4000, 2
Kind = Literal["by_cell", "by_count", "first"]


class RenewalTables:
    """For `horizon` periods after period `now`. The future is cut into cells, of which the first I hold the horizon."""

    def __init__(self, tables: Tables, now: float, horizon: int, crude: bool = False, steady: bool = False) -> None:
        """`crude` tables have a sixth of the columns, for customers who have all but surely left.

        `steady` ones are for customers who keep the calendar's time.
        """
        population, device = tables.population, tables.device
        self.tables, self.now, self.horizon, self.steps = tables, now, horizon, 1 if crude else tables.steps.length // 4
        edges = _edges(horizon)
        edges = sorted({0, 1, horizon, *edges[3::6], edges[-1]}) if crude else edges
        self.inside, self.edges = edges.index(horizon), torch.tensor(edges, dtype=torch.float64, device=device)
        self.middles = (self.edges[1:] + self.edges[:-1] + 1) / 2
        self.clock = (
            ClockTime() if steady else population.clock.over(population.structure.periods, now, now + horizon + BEYOND)
        )
        self.readings = self.reading(self.edges)
        self.counts = torch.tensor(_counts(horizon), dtype=torch.float64, device=device)  # [M]
        self._knots: dict[tuple[str, int], Tensor] = {}
        self._requests: Counter[str] = Counter()
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        """The memory of the columns that have been worked out so far."""
        held = [*self._knots.values(), *(each for each in vars(self).values() if isinstance(each, Tensor))]
        return sum(each.numel() * each.element_size() for each in held)

    def reading(self, periods: Tensor) -> Tensor:
        """The clock's time from now to the end of so many whole `periods`."""
        return self.clock.end(self.now + periods) - self.clock.end(periods.new_tensor(self.now))

    def periods_at(self, share: Tensor) -> Tensor:
        """How many periods pass in a `share` of the horizon's time on the clock."""
        if self.clock.speeds is None:
            return share * self.horizon
        marks = torch.linspace(0, 1, 129).to(self.readings) * self.readings[self.inside]
        periods = self.clock.period(self.clock.middle(marks.new_tensor(self.now)) + marks) - self.now
        return periods.float().take((128 * share + 0.5).long())

    def shares(self, ends: list[int]) -> Tensor:
        """[E, I] the part of each cell, by the clock's time, that lies in each run of periods up to `ends`."""
        cuts, edges = self.reading(self.edges.new_tensor([0, *ends])), self.readings[: self.inside + 1]
        return ((cuts[:, None] - edges[:-1]) / edges.diff()).clamp(0, 1).diff(dim=0).float()

    def average(self, weight: Tensor, age: Tensor, kind: Kind = "by_cell") -> Tensor:
        """[C, B] the tables' columns under `weight` [B, N], quickest for customers in order of `age`.

        They are the first purchase's chance in each cell, then the expected purchases in each of the I. `by_count`
        they are, for each of `counts`, the chance of so many purchases, and two partial moments of the last one's time.
        `first` gives the first purchase's chances alone.
        """
        below, share = octave_place(age + AGE_OFFSET, self.steps)
        # Everyone reads an even knot and an odd one. So neighbours who lie on either side of a knot share a product.
        by_parity = weight.new_empty(2, len(weight), self._width(kind))
        readers: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)  # by knot: weights, and where to write
        for parity, out in enumerate(by_parity):
            own = below + (below + parity) % 2
            knots, sizes = (each.tolist() for each in own.unique_consecutive(return_counts=True))
            for knot, part, result in zip(knots, weight.split(sizes), out.split(sizes), strict=True):
                readers[knot].append((part, result))
        for knot, columns in self._at_knots(sorted(readers), kind, len(weight)):
            for part, result in readers[knot]:
                torch.mm(part, columns, out=result)
        share_of_odd = torch.where(below % 2 == 0, share, 1 - share).float()
        return by_parity[0].lerp_(by_parity[1], share_of_odd[:, None]).T.contiguous()

    def _width(self, kind: Kind) -> int:
        return {
            "first": len(self.middles),
            "by_cell": len(self.middles) + self.inside,
            "by_count": 3 * len(self.counts),
        }[kind]

    def _at_knots(self, knots: list[int], kind: Kind, customers: int) -> Iterator[tuple[int, Tensor]]:
        """Each knot of age with its columns [N, C]. Large tables are kept only once they prove to be in steady use."""
        self._requests[kind] += 1
        is_small = self.tables.nodes * self._width(kind) * len(knots) <= CELLS_KEPT
        is_kept = is_small or customers > MANY_CUSTOMERS or self._requests[kind] > PASSING_REQUESTS
        at_once = max(CELLS_AT_ONCE // (self.tables.nodes * len(self.edges)), 16)
        new = [knot for knot in knots if (kind, knot) not in self._knots]
        yield from ((knot, self._knots[kind, knot]) for knot in set(knots).difference(new))
        for some in (new[first : first + at_once] for first in range(0, len(new), at_once)):
            with self._lock:
                if all((kind, knot) in self._knots for knot in some):  # another thread was first
                    found = {knot: self._knots[kind, knot] for knot in some}
                else:
                    ages = octave_knot(torch.tensor(some, device=self.tables.device), self.steps) - AGE_OFFSET
                    made = self._columns(ages, kind)
                    found = dict(zip(some, made.contiguous() if is_kept else made, strict=True))
                if is_kept:
                    self._knots |= {(kind, knot): columns for knot, columns in found.items()}
            yield from found.items()
        if kind == "by_count" and not is_kept:  # which the report does not read
            with self._lock:
                vars(self).pop("_by_count", None)

    @cached_property
    def long_run_rate(self) -> Tensor:
        """[N] purchases a period."""
        return self.tables.gaps.law.pace(self.edges.new_ones(1))[0].float()

    def _columns(self, ages: Tensor, kind: Kind) -> Tensor:
        """[A, N, C] for censored gaps of these `ages`."""
        columns = self._first(ages)
        if kind == "by_count":
            columns = columns[..., : self.inside] @ self._by_count
        elif kind == "by_cell":
            columns = torch.cat([columns, columns[..., : self.inside] @ self._by_cell], 2)
        return columns.transpose(0, 1)

    def _first(self, ages: Tensor) -> Tensor:
        """[N, A, cells] the chance that a gap of each of these `ages` ends in each cell."""
        lengths = ages.clamp(min=2**-6)[:, None] + self.readings
        log_survival = self.tables.gaps.log_survival(lengths.flatten()).view(*lengths.shape, -1)
        lasts = fast_math.exp((log_survival[:, :-1] - log_survival[:, :1]).clamp_(-20, 0))
        chances = log_survival.diff(dim=1).clamp_(-20, -1e-12).expm1_().neg_().mul_(lasts)
        return chances.flatten(0, 1).T.contiguous().view(-1, *chances.shape[:2])

    @cached_property
    def _by_cell(self) -> Tensor:
        """[N, I, I] the purchases in each cell, given a first one in each."""
        table = torch.eye(self.inside, device=self.edges.device).repeat(self.tables.nodes, 1, 1)
        lags = (self.readings[1 : self.inside + 1] - self._starts[:, None]).clamp(min=0).float()
        for nodes, spectrum, undamp in self._spectra(1e-10, torch.float64):
            following = (torch.fft.irfft(spectrum / (1 - spectrum))[:, : len(undamp)] * undamp).cumsum(1).float()
            by_then = torch.lerp(following[:, lags.long()], following[:, lags.long() + 1], lags.frac())
            added = by_then.diff(dim=2, prepend=torch.zeros_like(by_then[..., :1])).clamp(min=1e-10)
            table[nodes] += added * self._merging.T[nodes, None]
        return table

    @cached_property
    def _by_count(self) -> Tensor:
        """[N, I, 3 M] given a first purchase in each cell. Time is the clock's, as a share of the horizon's."""
        columns = self._merging.new_zeros(self.tables.nodes, 3, len(self.counts), self.inside)
        for nodes, spectrum, undamp in self._spectra(1e-4, torch.float32):
            self._fill_counts(columns[nodes], spectrum, undamp, self._merging[:, nodes])
        return columns.flatten(1, 2).mT

    def _fill_counts(self, columns: Tensor, spectrum: Tensor, undamp: Tensor, merging: Tensor) -> None:
        """Fill `columns` [n, 3, M, I] for some nodes, each until its counts have become too unlikely to matter."""
        whole = self.readings[self.inside]
        factor = (self.readings[: self.inside + 1].diff().float() @ merging / whole)[:, None].clamp(0.1, 2)
        lags = (whole - self._starts).float() * factor  # [n, I]
        time = (torch.arange(len(undamp), device=undamp.device) / (factor * whole)).float()
        start, counts = (self._starts / whole).float(), self.counts.long().tolist()
        nodes, power, stride = torch.arange(len(lags), device=lags.device), torch.ones_like(spectrum), 1
        for place, (before, count) in enumerate(zip([1, *counts], counts, strict=False)):
            if count - before > stride:
                spectrum, stride = _flushed(spectrum.square()), 2 * stride
            power = _flushed(power * spectrum) if count > 1 else power  # the law of the sum of count - 1 gaps
            sums = time.new_empty(3, *time.shape)
            torch.mul(torch.fft.irfft(power)[:, : len(undamp)], undamp, out=sums[0])
            for order in (1, 2):
                torch.mul(sums[order - 1], time, out=sums[order])
            sums, below = sums.cumsum_(2), lags.long().expand(3, -1, -1)
            chance, mean, square = torch.lerp(sums.gather(2, below), sums.gather(2, below + 1), lags.frac())
            parts = [chance, mean + start * chance, square + start * (2 * mean + start * chance)]
            columns[nodes, :, place] = torch.stack(parts, 1)
            if not len(going := (chance[:, 0] > 3e-4).nonzero()[:, 0]):
                break
            if len(going) < len(nodes):
                nodes, power, spectrum, time, lags = (
                    each.index_select(0, going) for each in (nodes, power, spectrum, time, lags)
                )

    @cached_property
    def _starts(self) -> Tensor:
        """[I] the reading at the end of each cell's middle period."""
        middles = self.middles[: self.inside]
        return (self.reading(middles.floor()) + self.reading(middles.ceil())) / 2

    @cached_property
    def _merging(self) -> Tensor:
        """[I, N] purchase periods for each unit of the clock's time in a cell, over those at speed one."""
        speeds = (self.readings.diff() / self.edges.diff())[: self.inside]
        if self.clock.speeds is None:
            return self.long_run_rate.new_ones(self.inside, len(self.long_run_rate))
        return self.tables.gaps.law.pace(speeds).float() / self.long_run_rate

    def _spectra(self, damping: float, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For runs of nodes: [n, F] the transform of the gap's law, damped so that sums do not wrap round.

        Also gives what undoes the damping.
        """
        stretch = 1 if self.clock.speeds is None else float(self._merging.max().clamp(1, 2))
        length = math.ceil(float(self.readings[self.inside]) * stretch) + 2
        size = 2 ** math.ceil(math.log2(2 * length))
        periods = torch.arange(length, dtype=torch.float64, device=self.edges.device)
        log_survival, undamp = self.tables.gaps.log_survival(periods + 0.5), damping ** (-periods / size)
        at_once = max(TRANSFORMED_AT_ONCE // size, FEWEST_TRANSFORMED)
        for nodes in (slice(first, first + at_once) for first in range(0, self.tables.nodes, at_once)):
            survival = fast_math.exp(log_survival[:, nodes].T.contiguous().double().clamp(-40, 0))
            chances = -survival.diff(dim=1, prepend=survival[:, :1]) / undamp
            yield nodes, torch.fft.rfft(chances.to(dtype), size), undamp.to(dtype)


def _edges(horizon: int) -> list[int]:
    """Single periods at first, then a fifth of the time so far; within the horizon, a sixteenth of it at most."""
    edges = [0]
    while (last := edges[-1]) < 4 * LONGEST:
        width = max(last // (5 if last < 400 else 2), 1)
        edges.append(min(last + min(width, max(horizon // 16, 1)), horizon) if last < horizon else last + width)
    return edges


def _counts(horizon: int) -> list[int]:
    """Every count up to 12, then in steps that double so as to stay under a sixth."""
    counts = [1]
    while counts[-1] < horizon:
        counts.append(counts[-1] + 2 ** max((counts[-1] // 6).bit_length() - 1, 0))
    return counts


def _flushed(spectrum: Tensor) -> Tensor:
    """Without the denormal numbers that its powers would reach, which are slow."""
    return torch.view_as_complex(torch.nn.functional.hardshrink(torch.view_as_real(spectrum), 1e-10))
