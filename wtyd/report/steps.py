"""The periods in which the report shows time. They are whole ones of the log's own: others would beat against those."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from wtyd.durations import YEAR
from wtyd.evaluation.assessment import Assessment
from wtyd.predict.business.periods import LENGTHS, period_ends

MOST_POINTS = 110


@dataclass(frozen=True)
class Steps:
    length: float  # days
    before: np.ndarray  # edges in days after the cutoff, up to zero
    after: np.ndarray  # and from zero

    @classmethod
    def of(cls, assessment: Assessment, length: float, back: float, ahead: float) -> "Steps":
        """About `length` days each. The first and the last take up what remains of `back` and `ahead`."""
        periods, cutoff = assessment.fitted.periods, assessment.sample.window.cutoff
        coarse = periods is not None and periods.days > 1
        if periods and coarse:
            length = periods.days * (joined := max(round(length / periods.days), 1))
        counts = np.arange(1 - max(round(back / length), 1), max(round(ahead / length), 1))
        edges = length * counts
        if periods and coarse:  # as far into each period as the cutoff is into its own
            index = periods.index(torch.tensor([cutoff], dtype=torch.float64)) + torch.from_numpy(counts * joined)
            starts, nexts = periods.start(index).numpy(), periods.start(index + 1).numpy()
            edges = np.minimum(starts - starts[counts == 0], nexts - 1 - cutoff) * (counts != 0)
        after = np.append(edges[counts >= 0], ahead) if ahead else np.zeros(1)
        return cls(length, np.append(-back, edges[counts <= 0]), after)

    @classmethod
    def fine(cls, assessment: Assessment) -> "Steps":
        """For lines over the whole log: weeks, days or the log's units, where it is long enough for those."""
        window, first = assessment.sample.window, assessment.sample.first_time.min()
        span = window.end - first
        unit = window.time_unit_days or (7 if span > MOST_POINTS else 1)
        length = unit * math.ceil(span / unit / MOST_POINTS) if span >= 10 * unit else span / 20
        return cls.of(assessment, length, window.cutoff - first, window.holdout)

    @classmethod
    def broad(cls, base: Assessment) -> "Steps":
        """For the forecast, and some years before it: months, or years for a long horizon."""
        window, horizon = base.sample.window, base.options.horizon
        length = YEAR if horizon > 3 * YEAR else LENGTHS["month"]
        back = min(window.cutoff - base.sample.first_time.min() + 1, max(3 * YEAR, horizon))
        steps = cls.of(base, length, back, horizon)
        before = steps.before[len(steps.before) > 2 :].round()  # the first is not a whole period
        periods = base.fitted.periods
        by_calendar = length < YEAR and not (periods and periods.days > 1)
        return cls(
            steps.length, before, np.append(0, period_ends(window, horizon, "month")) if by_calendar else steps.after
        )

    @property
    def name(self) -> str | None:
        return next((name for name, length in LENGTHS.items() if math.isclose(length, self.length)), None)

    @property
    def each(self) -> str:
        return f"a {self.name}" if self.name else f"per {self.length:.3g} days"
