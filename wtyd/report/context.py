"""The numbers behind the figures and tables, each worked out once and only when it is needed."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from wtyd.data.sampling import thin
from wtyd.evaluation.summary import Evaluation
from wtyd.predict.customers.outcomes import count_purchases
from wtyd.predict.customers.scoring import score
from wtyd.report.outlook import Business, Pace, forecast_table
from wtyd.report.steps import Steps
from wtyd.report.tracking import Tracking

RESCORED = 4000
TIMELINE = (20, 120)  # purchases: the most wanted, as the cost goes with their square; and the most that do not blur


class Context:
    def __init__(self, evaluation: Evaluation) -> None:
        self.fitted, self.summary, self.base = evaluation.fitted, evaluation.summary, evaluation.base
        self.scores, self.window = self.base.scores, self.base.sample.window
        self.checked = self.base if self.base.summary["holdout"] else evaluation.backtest
        """Whichever assessment has a holdout, if either does."""
        self.measure = "revenue" if "revenue" in self.summary["forecast"] else "purchases"
        self._last_year = evaluation.last_year
        self._shares_pace = self.checked is self.base and self.window.holdout == self.base.options.horizon

    @cached_property
    def broad(self) -> Steps:
        return Steps.broad(self.base)

    @cached_property
    def fine(self) -> Steps:
        return Steps.fine(self.checked or self.base)

    @cached_property
    def pace(self) -> Pace:
        return Pace.of(self.base, np.union1d(self.broad.after, self.fine.after if self._shares_pace else []))

    @cached_property
    def forecast(self) -> pd.DataFrame:
        return forecast_table(self.base, self.pace, self.broad.after)

    @cached_property
    def business(self) -> Business:
        return Business.of(self.base, self.pace, self.broad, self._last_year)

    @cached_property
    def tracking(self) -> Tracking:
        if not self.checked:
            return Tracking.of(self.base, self.base, self.fine, None)
        pace = self.pace if self._shares_pace else Pace.of(self.checked, self.fine.after)
        return Tracking.of(self.base, self.checked, self.fine, pace)

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """A row a customer: the forecast for the holdout's length, the `actual` purchases in it, their `frequency`,
        and how `overdue` they were: their silence over their mean gap.
        """
        assert self.checked
        fitted, sample, options = self.checked.fitted, self.checked.sample, self.checked.options
        names = ["expected_purchases", "p_active"]
        forecast = self.checked.scores[names]
        if options.horizon != sample.window.holdout:
            sample, options = thin(sample, RESCORED), replace(options, horizon=sample.window.holdout)
            scores = score(fitted, sample.histories(fitted.coding), options)
            forecast = pd.DataFrame({name: scores[name].numpy() for name in names})
        past = sample.histories()
        overdue = (past.silence * past.frequency / past.recency.clamp(min=1e-9)).numpy()
        frequency, actual = count_purchases(fitted, sample)
        return forecast.assign(frequency=frequency, overdue=overdue, actual=actual)

    @cached_property
    def regulars(self) -> pd.DataFrame:
        """Those with two gaps or more, the fewest that show a rhythm, and their gaps' coefficient of `variation`."""
        past = self.base.sample.histories()
        deviations = past.gaps / past.mean(past.gaps)[past.owner] - 1
        variance = past.sum(deviations.square()) / (past.frequency - 1).clamp(min=1)
        return self.scores.assign(variation=variance.sqrt().numpy())[self.scores["frequency"] >= 2]

    @cached_property
    def examples(self) -> dict[str, int]:
        """A few telling customers' rows, by what each is an example of."""
        counts = self.base.sample.counts
        short = self.scores[counts <= np.clip(np.quantile(counts, 0.25), *TIMELINE)]
        alive, frequency = short["p_alive"], short["frequency"]
        merits = {
            "Going strong": short["expected_purchases"][(alive > 0.8) & (frequency > 0)],
            "In doubt": frequency[alive.between(0.25, 0.75) & (frequency > 0)],
            "Probably gone": frequency[(alive < 0.1) & (frequency > 0)],
            "No repeat yet": short["total_time"][frequency == 0],
        }
        return {kind: int(merit.idxmax()) for kind, merit in merits.items() if len(merit)}

    def has_regularity(self, customers: int) -> bool:
        """Whether regularity is each customer's own, and this many show theirs."""
        own = self.fitted.population.renewal.regularity.per_customer
        return own and len(self.regulars) >= customers
