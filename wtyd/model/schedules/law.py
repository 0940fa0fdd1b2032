"""The law of a buyer on a schedule.

Each has one of C cycles and one of L levels of adherence to it. A gap is a whole number of cycles, give or take a few
days; or it is off the cycle; or it is a long pause. They keep the calendar's time, whatever the season or the
promotion. After each purchase they leave with a chance of their own, which is Beta over the class: the
beta-geometric lifetime of Fader and Hardie (2007).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.data.periods import MONTH
from wtyd.model.additions import Addition
from wtyd.model.ends import recording
from wtyd.model.schedules.cycles import Cycle

# A level of adherence is a chance of skipping a cycle, with a pair from the second list: the factor by which each day
# further from the due date is less likely, and the chance that a gap is off the cycle.
SKIPS = (0.01, 0.1, 0.35)
TIMINGS = ((0.01, 0.003), (0.45, 0.015), (0.06, 0.1), (0.3, 0.3))
LEVELS = tuple((skip, *timing) for skip in SKIPS for timing in TIMINGS)
MOST_JITTER = 6  # days; a purchase that is further from its due date is off the cycle
SKIP_TAIL = 2.5  # the power with which the chance of a long run of skips falls

SHAPE = {
    "skip_scale": (math.log(1.5), math.log(0.2), math.log(20)),  # log cycles
    "off_median": (-0.2, -2.0, 1.5),  # log cycles
    "off_sharpness": (math.log(2.5), math.log(1.5), math.log(8)),
    "pause_odds": (-5.0, -10.0, -2.0),  # log
    # Log days. A pause that could outlast the log would be the same event as leaving.
    "pause_median": (math.log(150), math.log(30), math.log(365)),
    "pause_sharpness": (math.log(2), math.log(1.2), math.log(4)),
    "churn_odds": (-2.7, -9.0, 2.0),  # log, of the mean chance of leaving after a purchase, on a monthly cycle
    "churn_slope": (0.5, -0.5, 1.5),  # of those log odds in the cycle's log length
    # And in the logs of a level's three figures, over their means: those who keep a schedule badly may leave it sooner.
    **dict.fromkeys(("churn_by_skips", "churn_by_jitter", "churn_by_off_cycle"), (0.0, -1.0, 1.0)),
    "churn_concentration": (math.log(12), math.log(0.5), math.log(2000)),  # log(a + b)
    # Where cancellations are known: the log odds that one is, and the log cycles from the last purchase to its date.
    "end_odds": (0.0, -9.0, 7.0),
    "end_median": (-0.5, -4.0, 2.0),
    "end_sharpness": (math.log(2), 0.0, math.log(6)),
}
"""The values that all schedules share: each one's start, which is also the mean of its normal prior, and its bounds."""


class Schedules(Addition):
    """`values` holds the log odds of being on a schedule, which the Newton steps move. The rest is fitted by EM."""

    log_weights: Tensor  # [C, L] each node's share of the class
    shape: Tensor  # as in `SHAPE`
    effects: Tensor  # [covariates, 2] on the log odds of being on a schedule, and on those of leaving it
    levels: Tensor

    def __init__(self, cycles: Sequence[str], covariates: int = 0, knows_ends: bool = False) -> None:
        super().__init__([(-1.5, -9, 9)], torch.full((1, 1), 0.1, dtype=torch.float64))
        self.knows_ends = knows_ends
        self.cycles, like = [Cycle.parse(each) for each in cycles], self.centre
        self.register_buffer(
            "log_weights", like.new_full((len(cycles), len(LEVELS)), 1 / len(cycles) / len(LEVELS)).log()
        )
        self.register_buffer("shape", like.new_tensor([start for start, _, _ in SHAPE.values()]))
        self.register_buffer("effects", like.new_zeros(covariates, 2))
        self.register_buffer("levels", like.new_tensor(LEVELS).T.contiguous(), persistent=False)

    def log_odds(self, covariates: Tensor) -> Tensor:
        """[B] of being on a schedule, before any repeat purchase is seen."""
        return self.values + self._shifts(covariates)[:, 0]

    def churn(self, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """[B or 1, C, L] the Beta's a and b for the chance of leaving after a purchase."""
        lengths = self.shape.new_tensor([math.log(cycle.days / MONTH) for cycle in self.cycles])
        log_odds = (self._value("churn_odds") + self._value("churn_slope") * lengths)[None]
        if len(self.effects):
            log_odds = (log_odds + self._shifts(covariates)[:, 1:]).clamp(-15, 15)
        slopes = torch.stack([self._value(f"churn_by_{name}") for name in ("skips", "jitter", "off_cycle")])
        log_odds = log_odds[..., None] + slopes @ (self.levels.log() - self.levels.log().mean(1, keepdim=True))
        concentration = self._value("churn_concentration").exp()
        return concentration * log_odds.sigmoid(), concentration * (-log_odds).sigmoid()

    def survival(self, cycle: Cycle, length: Tensor, pauses: bool = True) -> Tensor:
        """[K, L] the chance that a gap is longer than each whole `length` [K], in the cycle's standard days."""
        skip, _, off = self.levels
        length, reach = length.clamp(min=0), min((cycle.length - 1) // 2, MOST_JITTER)
        due = (length + reach) // cycle.length  # the due dates that have come within reach
        late = (length - due * cycle.length).clamp(max=reach)

        # The chance of more cycles than each count, from -1 on.
        skipped = torch.arange(int(due.max()) if len(due) else 0, dtype=skip.dtype, device=skip.device)[:, None]
        beyond = skip * (1 + skipped / self._value("skip_scale").exp()) ** -SKIP_TAIL
        more_cycles = torch.cat([skip.new_ones(2, len(skip)), beyond])
        later = _later(reach).to(skip.device).index_select(0, late + reach)
        on_cycle = torch.lerp(more_cycles.index_select(0, due + 1), more_cycles.index_select(0, due), later)

        length = length.double()[:, None]
        off_median, sharpness = self._value("off_median").exp() * cycle.length, self._value("off_sharpness").exp()
        survival = torch.addcmul(on_cycle * (1 - off), _log_logistic(length, off_median, sharpness), off)
        if not pauses:
            return survival
        pause_median = cycle.length + self._value("pause_median").exp()
        paused = _log_logistic(length, pause_median, self._value("pause_sharpness").exp())
        pause_chance = self._value("pause_odds").sigmoid()
        return torch.addcmul(pause_chance * paused, survival, 1 - pause_chance)

    def leaving_seen(self, histories: Histories) -> Tensor:
        """[B, C] for someone who left after their last purchase, the chance of the end on record, or of none."""
        log_recorded, recorded = recording(self._value("end_odds") if self.knows_ends else None, histories.ended)
        medians = self._value("end_median").exp() * self.shape.new_tensor([cycle.days for cycle in self.cycles])
        days, sharpness = histories.quiet.round()[:, None], self._value("end_sharpness").exp()
        not_before, later = (_log_logistic(days + more, medians, sharpness) for more in (0, 1))
        on_that_day = log_recorded.exp() * (not_before - later).clamp(min=1e-20)
        return torch.where(histories.has_ended[:, None], on_that_day, 1 - recorded[:, None] * (1 - later))

    def shape_values(self) -> dict[str, float]:
        return dict(zip(SHAPE, self.shape.tolist(), strict=True))

    def _value(self, name: str) -> Tensor:
        return self.shape[list(SHAPE).index(name)]

    def _shifts(self, covariates: Tensor) -> Tensor:
        return covariates[:, : len(self.effects)] @ self.effects


def log_staying(a: Tensor, b: Tensor, purchases: Tensor) -> Tensor:
    """The log chance of staying on after each of so many `purchases`, if the chance of leaving is Beta(a, b)."""
    return (torch.lgamma(b + purchases) - torch.lgamma(a + b + purchases)) - (torch.lgamma(b) - torch.lgamma(a + b))


@functools.cache
def _later(reach: int) -> Tensor:
    """[2 reach + 1, L] the chance that a purchase comes later than each day within `reach` of its due date."""
    jitter = np.array(LEVELS)[:, 1]
    chances = jitter ** abs(np.arange(-reach, reach + 1))[:, None]
    with torch.inference_mode(False):  # or no gradient could pass by it later
        return torch.from_numpy((chances[::-1].cumsum(0)[::-1] - chances) / chances.sum(0))


def _log_logistic(length: Tensor, median: Tensor, power: Tensor) -> Tensor:
    """The survival function."""
    return torch.sigmoid(power * (median.log() - length.clamp(min=1e-30).log()))
