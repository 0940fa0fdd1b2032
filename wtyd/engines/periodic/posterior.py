"""Posteriors on a shared grid, where the law of a gap is a table and every sum over time a matrix product.

This is `model.period_likelihood` rearranged: customers are the first axis here, and the N nodes the last.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from wtyd.data.histories import Histories
from wtyd.engines.periodic.node_sums import sum_over_nodes
from wtyd.engines.periodic.shared_grid import SHARES, SharedGrid
from wtyd.model.parameters import Theta
from wtyd.model.period_likelihood import EXACT_PERIODS, Leaving
from wtyd.model.population import Population
from wtyd.model.renewal.discrete import Timeline
from wtyd.numerics import fast_math
from wtyd.numerics.tables import LOWEST_OCTAVE, Rows, octave_knot, octave_place

OCTAVES = 40
# The kinds of row. From WIDTHS on, they are for a gap that ends in a period of some width.
LOG_SURVIVAL, SURVIVAL, LONG_PAUSE, WIDTHS = 0, 1, 2, 3
KINDS = 96
NARROWEST = 1 / 8  # below this speed a period's chance is in proportion to its width
FLOOR = -60.0  # keeps out denormal numbers, which are slow
CELLS_AT_ONCE = 2**17  # of a table that is being filled, so that its working arrays stay in the cache


@dataclass(frozen=True)
class Steps:
    """Knots in each doubling: of a gap's length, of a period's width, and of the moment of leaving."""

    length: int
    width: int
    leaving: int


FINE, MEDIUM, COARSE = Steps(64, 4, 4), Steps(32, 1, 3), Steps(16, 1, 2)


@dataclass(frozen=True)
class SharedPosterior:
    """B customers' posteriors. Only `log_likelihood` carries a gradient."""

    log_likelihood: Tensor  # [B]
    p_alive: Tensor  # [B]
    given_alive: Tensor  # [B, N] float32, up to a factor
    alive_total: Tensor  # [B], that factor
    rate: Tensor  # [B]
    regularity: Tensor  # [B]
    error: Tensor  # [B]


class Tables:
    """One population's law on one grid, at the values that the population had when each row was first read."""

    def __init__(self, population: Population, grid: SharedGrid, steps: Steps = FINE) -> None:
        self.population, self.grid, self.steps = population, grid, steps
        k = grid.log_k.exp()
        if not population.renewal.regularity.per_customer:
            k = population.theta(population.intercept[None])["k"].expand_as(k)
        self.law = population.period_law(k, grid.log_rate)
        self.unit = self.law.log_survival(k.new_tensor(0.5))
        self.rows = Rows(OCTAVES * steps.length * KINDS, k.device)
        self.spans = Rows(OCTAVES * steps.leaving, k.device)
        rate = grid.log_rate.exp()
        self.moments = (
            torch.cat([torch.stack([torch.ones_like(k), rate, population.capped(k)]), grid.error.T]).detach().float()
        )

    def posterior(self, theta: Theta, timeline: Timeline, fitting: bool = False) -> SharedPosterior:
        """`theta` may hold one value for everyone. When `fitting`, the prior adds up to one on the grid."""
        histories, steady = timeline.histories, timeline.clock.speeds is None
        leaving = Leaving.of(self.population.lifetime, theta, timeline, torch.float32, self.population.ends)
        opening, start, width = timeline.gaps()
        joint = self._log_gaps(histories, opening, start, width, steady, fitting)
        log_prior = self.grid.log_prior(self.population, theta)
        joint += log_prior.log_softmax(1) if fitting else log_prior

        censored, gone = (
            self.read(timeline.reached(timeline.quiet)[:, None], LOG_SURVIVAL),
            self._gone(leaving, timeline),
        )
        if not steady:
            normalizer = self.read(timeline.reached(0)[:, None], LOG_SURVIVAL).neg_()
            censored += normalizer
            gone = None if gone is None else gone.mul_(fast_math.exp(normalizer.clamp(-40, 40)))
            del normalizer
        at_once = leaving.at_once.float()[:, None]
        gone = at_once.repeat(1, len(self.unit)) if gone is None else gone.add_(at_once)

        log_alive, log_gone, alive, with_alive, with_gone = sum_over_nodes(joint, censored, gone, self.moments)
        log_alive = log_alive + leaving.log_stayed
        log_total = torch.logaddexp(log_alive, log_gone)
        per_day = histories.frequency * -math.log(timeline.days) + (0 if steady else histories.sum(width.log()))
        with torch.no_grad():
            p_alive = (log_alive - log_total).exp()
            if_gone, if_alive = (each / each[:, :1].clamp(min=1e-300) for each in (with_gone, with_alive))
            means = torch.lerp(if_gone, if_alive, p_alive[:, None])
            p_alive = p_alive * ~histories.has_ended  # their whole posterior is in the part called alive
            column = torch.bucketize(histories.frequency / self.grid.gaps, means.new_tensor(SHARES[:-1]).float())
            error = means[:, 3:].gather(1, column[:, None])[:, 0]
        log_likelihood = log_total + leaving.log_reached + per_day
        return SharedPosterior(log_likelihood, p_alive, alive, with_alive[:, 0], means[:, 1], means[:, 2], error)

    def long_pause(self, found: SharedPosterior, timeline: Timeline) -> Tensor:
        """[B] the chance of being in a long pause, for someone alive."""
        by_node = self.read(timeline.age[:, None], LONG_PAUSE)
        return (by_node.mul_(found.given_alive).sum(1) / found.alive_total).clamp(max=1)

    def _log_gaps(
        self, histories: Histories, opening: Tensor, start: Tensor, width: Tensor, steady: bool, fitting: bool
    ) -> Tensor:
        """[B, N] the log chance of each customer's finished gaps: a weighted sum of two or six rows for each gap."""
        first_gap, repeats = histories.start, None
        if steady and fitting:  # which meets the same histories many times, so it pays to count their equal gaps
            examples, repeats, first_gap = histories.different_gaps
            start = start[examples]
        keys, weights = self._entries(start[:, None])
        below, share = octave_place((width[:1] if steady else width).clamp(NARROWEST, 2**10)[:, None], self.steps.width)
        keys = keys + (WIDTHS + below)
        if repeats is not None:
            weights = weights * repeats[:, None]
        if not steady:
            own, own_weights = self._entries(opening[:, None])
            weights = torch.cat([weights * (1 - share), weights * share, -own_weights], 1)
            keys = torch.cat([keys, keys + 1, own + LOG_SURVIVAL], 1)
        return self._sum(keys, weights, first_gap * keys.shape[1])

    def _gone(self, leaving: Leaving, timeline: Timeline) -> Tensor | None:
        """[B, N] the chance of the silence and of leaving in it, after its first period."""
        if leaving.within is None:
            return None
        clock, last, steps = timeline.clock, timeline.last, self.steps.leaving
        origin = clock.middle(last)
        start = clock.middle(last + EXACT_PERIODS) - origin
        end = (clock.middle(timeline.now) - origin).maximum(start)
        final = octave_place(end.clamp(min=2), steps)[0]
        spans = torch.arange((1 - LOWEST_OCTAVE) * steps, int(final.max()) + 1, device=last.device)
        # Whole spans between knots take the mean survival over them; the last, partial one takes it at its middle.
        dates, date = last.unique(return_inverse=True) if clock.speeds is not None else (last[:1], None)
        waits = clock.period(clock.middle(dates) + octave_knot(spans, steps)[:, None]) - dates  # [spans, dates]
        waits[0] = 0
        waits = waits.clamp(min=EXACT_PERIODS).float()
        waits = waits.expand(-1, len(last)) if date is None else waits[:, date]
        waits = waits.minimum(waits.gather(0, (final - spans[0])[None]))
        early = torch.arange(1.0, EXACT_PERIODS, device=last.device)[:, None].expand(-1, len(last))
        mass = leaving.within(torch.cat([early, waits, timeline.silence[None].float()])).diff(dim=0).clamp(min=0)
        middle = (end + octave_knot(final, steps).clamp(max=end).maximum(start)) / 2
        table, place = self.spans(spans[:-1], self._mean_survival)
        if date is None:  # the first periods' survival is then the same for everyone, like the spans'
            first = self.read(timeline.reached(early.double())[:, :1], SURVIVAL)
            return self.read(middle[:, None], SURVIVAL, mass[-1, :, None]).addmm_(
                mass[:-1].T, torch.cat([first, table[place]])
            )
        points = torch.cat([timeline.reached(early.double()), middle[None]]).T
        gone = self.read(points, SURVIVAL, torch.cat([mass[: EXACT_PERIODS - 1], mass[-1:]]).T)
        return gone.addmm_(mass[EXACT_PERIODS - 1 : -1].T, table[place])

    def _entries(self, lengths: Tensor) -> tuple[Tensor, Tensor]:
        below, share = octave_place(lengths, self.steps.length)
        return torch.cat([below, below + 1], 1) * KINDS, torch.cat([1 - share, share], 1)

    def read(self, lengths: Tensor, kind: int, factors: Tensor | None = None) -> Tensor:
        """[B, N] the rows of one `kind` at `lengths` [B, V], added up."""
        keys, weights = self._entries(lengths)
        weights = weights if factors is None else weights * factors.repeat(1, 2)
        return self._sum(keys + kind, weights, torch.arange(len(keys), device=keys.device) * keys.shape[1])

    def _sum(self, keys: Tensor, weights: Tensor, offsets: Tensor) -> Tensor:
        table, place = self.rows(keys.flatten(), self._row)
        return embedding_bag(place, table, offsets, mode="sum", per_sample_weights=weights.flatten().float())

    def _row(self, keys: Tensor) -> Tensor:
        """Survival is relative to that of half a period, which is all the normalizing that a steady clock needs."""
        length, kind = octave_knot(keys // KINDS, self.steps.length)[:, None], keys % KINDS
        rows = self.unit.new_empty(len(keys), len(self.unit), dtype=torch.float32)
        at_once = CELLS_AT_ONCE // len(self.unit) + 1
        for some in _in_runs(kind >= WIDTHS, at_once):
            width = octave_knot(kind[some] - WIDTHS, self.steps.width)[:, None]
            rows[some] = (self.law.log_between(length[some], width) - width.log() - self.unit).clamp(min=-1e9).float()
        readers = {LOG_SURVIVAL: self._log_survival, SURVIVAL: self._survival, LONG_PAUSE: self._long_pause}
        for each, read in readers.items():
            for some in _in_runs(kind == each, at_once):
                rows[some] = read(length[some])
        return rows

    def _log_survival(self, length: Tensor) -> Tensor:
        return (self.law.log_survival(length) - self.unit).clamp(min=-1e9).float()

    def _survival(self, length: Tensor) -> Tensor:
        return self._log_survival(length).clamp(FLOOR / 3, 40).exp() - math.exp(FLOOR / 3)

    def _long_pause(self, age: Tensor) -> Tensor:
        return torch.nn.functional.threshold(self.law.long_pause(age, self.population.longest_pause).float(), 1e-9, 0)

    def _mean_survival(self, spans: Tensor) -> Tensor:
        low, high = (octave_knot(spans + side, self.steps.leaving)[:, None, None] for side in (0, 1))
        share = low.new_tensor([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5])[:, None]  # Gauss-Legendre
        first, middle, third = self._survival(low + share * (high - low)).unbind(1)
        return (5 * (first + third) + 8 * middle) / 18


def _in_runs(is_chosen: Tensor, size: int) -> tuple[Tensor, ...]:
    return is_chosen.nonzero()[:, 0].split(size) if is_chosen.any() else ()
