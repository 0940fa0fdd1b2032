"""The likelihood of a history in whole periods, with the lifetime integrated out, at each customer's own nodes.

A customer buys in a period only if they outlive its middle. Someone who leaves in the w-th period after their last
purchase must have bought nothing in the w - 1 before it, so the chance of the silence, and of being gone, is
sum over w of [L(t + w - 1) - L(t + w)] S(w - 1/2) / S(1/2). Where the end is known, that is its one term.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from wtyd.errors import WtydError
from wtyd.model.ends import KnownEnds, recording
from wtyd.model.lifetime.base import CountedLifetime, Lifetime, TimedLifetime
from wtyd.model.parameters import Theta
from wtyd.model.renewal.censored import probability_rule
from wtyd.model.renewal.discrete import TINY, PeriodLaw, Timeline

EXACT_PERIODS = 3  # after these the sum is taken as an integral, which is within 0.2% of it at any rate
CELLS_AT_ONCE = 2**19


@dataclass(frozen=True)
class Leaving:
    """What the lifetime says of B customers. The chances are given that they lasted to their last purchase.

    For someone whose end is known, `log_stayed` is the chance of that end, and no other way of leaving has any.
    """

    log_reached: Tensor  # [B], of lasting that long
    log_stayed: Tensor  # [B], of lasting until now
    at_once: Tensor  # [B], of leaving before another purchase could come
    within: Callable[[Tensor], Tensor] | None  # of leaving within [..., B] periods, up to the silence

    @classmethod
    def of(
        cls,
        lifetime: Lifetime,
        theta: Theta,
        timeline: Timeline,
        dtype: torch.dtype = torch.float64,
        ends: KnownEnds | None = None,
    ) -> "Leaving":
        histories = timeline.histories
        if isinstance(lifetime, CountedLifetime):
            if histories.has_ended.any():
                raise WtydError(
                    "A lifetime that ends at a purchase, as bg and mbg do, cannot use data.ended_column. "
                    "Use lifetime=pareto."
                )
            reached, stayed = (lifetime.log_stays(theta, histories.frequency.double() + more) for more in (-1, 0))
            return cls(reached, stayed - reached, -(stayed - reached).expm1(), None)
        assert isinstance(lifetime, TimedLifetime)
        last, inner = histories.recency, {name: values.to(dtype) for name, values in theta.items()}

        def within(periods: Tensor) -> Tensor:
            days = periods.to(dtype).minimum(timeline.silence.to(dtype)) * timeline.days
            return -torch.expm1(lifetime.log_lasting(inner, last.to(dtype), days))

        reached = lifetime.log_lasting(theta, torch.zeros_like(last), last)
        stayed = lifetime.log_lasting(theta, last, timeline.silence * timeline.days)
        if histories.ended.isnan().all():
            return cls(reached, stayed, within(torch.ones_like(last)), within)

        log_recorded, recorded = recording(ends.values if ends else None, histories.ended)
        quiet, unseen = timeline.quiet * timeline.days, ((1 - recorded) * ~histories.has_ended).to(dtype)
        hazard = -lifetime.log_lasting(theta, last + quiet, torch.full_like(last, timeline.days)).expm1()
        at_the_end = lifetime.log_lasting(theta, last, quiet) + hazard.clamp(min=TINY).log() + log_recorded
        stayed = torch.where(histories.has_ended, at_the_end, stayed)
        return cls(reached, stayed, unseen * within(torch.ones_like(last)), lambda periods: unseen * within(periods))


def log_gaps(law_at: Callable[[Tensor], PeriodLaw], timeline: Timeline, like: Tensor) -> Tensor:
    """[J, K, B] the log chance of the finished gaps, per day of a period. `law_at` gives the law at some customers."""
    owner, (opening, start, width) = timeline.histories.owner, timeline.gaps()
    count = torch.ones_like(start)
    if steady := timeline.clock.speeds is None:  # a frequent buyer has few different gaps
        keys, count = (owner * 2**32 + start.long()).unique(return_counts=True)
        owner, start, width = keys // 2**32, (keys % 2**32).double() + 0.5, width[: len(keys)]
    total = -timeline.histories.frequency * (torch.zeros_like(like) + like.new_tensor(timeline.days).log())
    if steady:
        everyone = law_at(torch.arange(like.shape[-1], device=like.device))
        total = total - timeline.histories.frequency * everyone.log_survival(like.new_tensor(0.5))
    for rows in torch.arange(len(owner), device=like.device).split(max(CELLS_AT_ONCE // like[..., 0].numel(), 1)):
        law = law_at(owner[rows])
        terms = law.log_between(start[rows], width[rows])
        terms = terms * count[rows] if steady else terms - law.log_survival(opening[rows])
        total = total.scatter_add(-1, owner[rows].expand_as(terms), terms)
    return total


def log_censored(law: PeriodLaw, leaving: Leaving, timeline: Timeline, nodes: int) -> tuple[Tensor, Tensor]:
    """[J, K, B] the log chances of reaching the last purchase and buying nothing since: (alive now, gone)."""
    opening = law.log_survival(timeline.reached(0))

    def survival(length: Tensor) -> Tensor:
        return (law.log_survival(length) - opening).clamp(max=0).exp()

    gone = leaving.at_once + torch.zeros_like(opening)
    if within := leaving.within:
        clock, last = timeline.clock, timeline.last
        left = [within(torch.full_like(last, periods)) for periods in range(1, EXACT_PERIODS + 1)]
        for periods in range(1, EXACT_PERIODS):
            gone = gone + (left[periods] - left[periods - 1]) * survival(timeline.reached(periods))
        # The rest by parts, over the gap's own quantiles, which follow it however sharp it is.
        origin = clock.middle(last)
        start = clock.middle(last + EXACT_PERIODS) - origin
        end = (clock.middle(timeline.now) - origin).maximum(start)
        share, weight = probability_rule(nodes, opening, opening.dtype)
        gone = gone + (within(timeline.silence) - left[-1]) * survival(end)
        for chance, length in law.between(start, end, share, opening):
            gone = gone + chance * (weight * (within(clock.period(origin + length) - last) - left[-1])).sum(0)
    alive = leaving.log_stayed + law.log_survival(timeline.reached(timeline.quiet)) - opening
    return leaving.log_reached + alive, leaving.log_reached + gone.clamp(min=TINY).log()
