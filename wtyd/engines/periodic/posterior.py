"""Posteriors on a shared grid, where the law of a gap is a table and every sum over time a matrix product.

This is `model.period_likelihood` rearranged: customers are the first axis here, and the N nodes the last.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.engines.periodic.gap_tables import FINE, GapTables, Steps
from wtyd.engines.periodic.node_sums import sum_over_nodes
from wtyd.engines.periodic.shared_grid import SHARES, SharedGrid
from wtyd.model.parameters import Theta
from wtyd.model.period_likelihood import EXACT_PERIODS, Leaving
from wtyd.model.population import Population
from wtyd.model.renewal.discrete import Timeline
from wtyd.numerics import fast_math
from wtyd.numerics.row_sums import pick_rows
from wtyd.numerics.tables import LOWEST_OCTAVE, octave_knot, octave_place


@dataclass(frozen=True)
class SharedPosterior:
    """B customers' posteriors. Only `log_likelihood` carries a gradient."""

    log_likelihood: Tensor  # [B]
    p_alive: Tensor  # [B]
    given_alive: Tensor  # [B, N] float32, up to a factor
    alive_total: Tensor  # [B], that factor
    means: Tensor  # [B, M] of the `Tables.moments`. A fit has the first alone

    @property
    def rate(self) -> Tensor:
        return self.means[:, 1]

    @property
    def regularity(self) -> Tensor:
        return self.means[:, 2]


class Tables:
    """One population's law on one grid, at the values that the population had when each row was first read."""

    def __init__(self, population: Population, grid: SharedGrid, steps: Steps = FINE) -> None:
        self.population, self.grid, self.steps = population, grid, steps
        k = grid.log_k.exp()
        if not population.renewal.regularity.per_customer:
            k = population.theta(population.intercept[None])["k"].expand_as(k)
        self.nodes, self.device = len(k), k.device
        self.gaps = GapTables(population.period_law(k, grid.log_rate), steps, population.longest_pause)
        rate = grid.log_rate.exp()
        self.moments = (
            torch.cat([torch.stack([torch.ones_like(k), rate, population.capped(k)]), grid.error.T]).detach().float()
        )
        """[M, N] one, the rate, the k that acts, and the grid's errors."""

    def posterior(self, theta: Theta, timeline: Timeline, fitting: bool = False) -> SharedPosterior:
        """`theta` may hold one value for everyone. When `fitting`, the prior adds up to one on the grid."""
        histories, steady = timeline.histories, timeline.clock.speeds is None
        leaving = Leaving.of(self.population.lifetime, theta, timeline, torch.float32, self.population.ends)
        opening, start, width = timeline.gaps()
        joint = self._log_gaps(histories, opening, start, width, steady, fitting)
        log_prior = self.grid.log_prior(self.population, theta)
        joint += log_prior.log_softmax(1) if fitting else log_prior

        censored, gone = self.gaps.log_survival(timeline.reached(timeline.quiet)), self._gone(leaving, timeline)
        if not steady:  # the last gap, like the others, is known to outlast the period in which it began
            dates, date = timeline.last_dates
            log_opening = self.gaps.log_survival(timeline.clock.end(dates) - timeline.clock.middle(dates))
            censored -= pick_rows(log_opening, date)
            if gone is not None:
                gone *= pick_rows(fast_math.exp(log_opening.clamp(-40, 40), -1), date)
        at_once = leaving.at_once.float()[:, None]
        gone = at_once.repeat(1, self.nodes) if gone is None else gone.add_(at_once)

        moments = self.moments[:1] if fitting else self.moments
        log_alive, log_gone, alive, with_alive, with_gone = sum_over_nodes(joint, censored, gone, moments)
        log_alive = log_alive + leaving.log_stayed
        log_total = torch.logaddexp(log_alive, log_gone)
        per_day = histories.frequency * -math.log(timeline.days) + (0 if steady else histories.sum(width.log()))
        with torch.no_grad():
            share_alive = (log_alive - log_total).exp()
            if_gone, if_alive = (each / each[:, :1].clamp(min=1e-300) for each in (with_gone, with_alive))
            means = torch.lerp(if_gone, if_alive, share_alive[:, None])
            p_alive = share_alive * ~histories.has_ended  # their whole posterior is in the part called alive
        log_likelihood = log_total + leaving.log_reached + per_day
        return SharedPosterior(log_likelihood, p_alive, alive, with_alive[:, 0], means)

    def error(self, found: SharedPosterior, histories: Histories) -> Tensor:
        """[B] a bound on the relative error that the grid leaves."""
        column = torch.bucketize(histories.frequency / self.grid.gaps, found.means.new_tensor(SHARES[:-1]).float())
        return found.means[:, 3:].gather(1, column[:, None])[:, 0]

    def long_pause(self, found: SharedPosterior, timeline: Timeline) -> Tensor:
        """[B] the chance of being in a long pause, for someone alive."""
        by_node = self.gaps.long_pause(timeline.age)
        return (by_node.mul_(found.given_alive).sum(1) / found.alive_total).clamp(max=1)

    def _log_gaps(
        self, histories: Histories, opening: Tensor, start: Tensor, width: Tensor, steady: bool, fitting: bool
    ) -> Tensor:
        """[B, N] the log chance of each customer's finished gaps."""
        if not steady:
            return self.gaps.log_chances_given(opening, start, width, histories.start)
        if not fitting:
            return self.gaps.log_chances(start, histories.start)
        # A fit meets the same histories many times, so it pays to count their equal gaps.
        examples, repeats, first_gap = histories.different_gaps
        return self.gaps.log_chances(start.index_select(0, examples), first_gap, repeats)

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
        dates, date = timeline.last_dates if clock.speeds is not None else (last[:1], None)
        waits = clock.period(clock.middle(dates) + octave_knot(spans, steps)[:, None]) - dates  # [spans, dates]
        waits[0] = 0
        waits = waits.clamp(min=EXACT_PERIODS).float()
        waits = waits.expand(-1, len(last)) if date is None else waits[:, date]
        waits = waits.minimum(waits.gather(0, (final - spans[0])[None]))
        early = torch.arange(1.0, EXACT_PERIODS, device=last.device)[:, None].expand(-1, len(last))
        mass = leaving.within(torch.cat([early, waits, timeline.silence[None].float()])).diff(dim=0).clamp(min=0)
        middle = (end + octave_knot(final, steps).clamp(max=end).maximum(start)) / 2
        by_span = self.gaps.mean_survival(spans[:-1])
        if date is None:  # the first periods' survival is then the same for everyone, like the spans'
            first = self.gaps.survival(timeline.reached(early.double())[:, :1])
            gone = self.gaps.survival(middle[:, None], mass[-1, :, None])
            return gone.addmm_(mass[:-1].T, torch.cat([first, by_span]))
        points = torch.cat([timeline.reached(early.double()), middle[None]]).T
        gone = self.gaps.survival(points, torch.cat([mass[: EXACT_PERIODS - 1], mass[-1:]]).T)
        return gone.addmm_(mass[EXACT_PERIODS - 1 : -1].T, by_span)
