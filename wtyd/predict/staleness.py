"""Whether a model that is used long after its training still forecasts the business."""

import math
from dataclasses import replace
from typing import Any

from wtyd.data.base import CustomerBase, LogBase
from wtyd.data.customers import Customers
from wtyd.engines.options import ForecastOptions
from wtyd.predict.customers.outcomes import count_purchases
from wtyd.predict.customers.scoring import score
from wtyd.predict.fitted import Fitted
from wtyd.predict.uncertainty.totals import model_error, total_interval

LONG_AFTER = 90  # days since the training cutoff
CHECKED = 3000  # customers, whose total has a chance error of about 4%
FEWEST_PURCHASES = 50
WHOLE = 0.5  # of the model's customers. Fewer may have been picked by what they bought, which would bias the check
LEVEL = 0.98  # of the interval, so that a sound model is seldom called stale
UNTESTED_ERROR = 0.1  # the usual error of a total's log, for a model that has no backtests


class StalenessCheck:
    """Forecasts from the model's own cutoff, for an even sample of those known by then, and compares with what came."""

    def __init__(self, fitted: Fitted, base: CustomerBase) -> None:
        self.fitted, self._samples, self._seen = fitted, list[Customers](), 0
        self.window, self.stride = base.window, 0
        trained = fitted.record.cutoff
        if trained is None or not isinstance(base, LogBase):
            return
        self.window = replace(base.window, cutoff=trained, end=min(base.window.cutoff, base.store.last_time))
        known = base.store.arrivals.up_to(trained)
        if self.window.holdout >= LONG_AFTER and known >= WHOLE * (fitted.record.customers or 1):
            self.stride = math.ceil(known / CHECKED)

    def add(self, customers: Customers) -> None:
        if not self.stride:
            return
        known = customers.first_time <= self.window.cutoff
        chosen = known & ((self._seen + known.cumsum()) % self.stride == 0)
        self._seen += int(known.sum())
        if chosen.any():
            self._samples.append(customers[chosen].seen_from(self.window))

    def result(self) -> dict[str, Any] | None:
        """None where there is too little to check."""
        if not self._samples:
            return None
        fitted, sample, days = self.fitted, Customers.concatenate(self._samples), self.window.holdout
        scores = score(fitted, sample.histories(fitted.coding), ForecastOptions(days))
        predicted, actual = scores["expected_purchases"].sum().item(), int(count_purchases(fitted, sample)[1].sum())
        if max(predicted, actual) < FEWEST_PURCHASES:
            return None
        error = model_error(fitted, days) if fitted.record.model_error else UNTESTED_ERROR**2
        low, high = total_interval(predicted, scores["variance"].sum().item(), LEVEL, error)
        refit = not low <= actual <= high
        who = "its customers" if self.stride == 1 else f"a sample of {len(sample):,} of its customers"
        advice = (
            "That is beyond its usual error, so train it again on this log."
            if refit
            else "That is within its usual error."
        )
        sentence = (
            f"In the {days:,.0f} days since the model's cutoff, {self.window.show(self.window.cutoff)}, it forecast "
            f"{predicted:,.0f} purchases from {who}, and {actual:,} came. {advice}"
        )
        return {
            "days": days,
            "customers": len(sample),
            "predicted": predicted,
            "actual": actual,
            "refit": refit,
            "sentence": sentence,
        }
