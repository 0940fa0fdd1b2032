"""Customers whom the model has written off, and who come back all the same.

A regular buyer who falls silent gets a P(alive) as small as the tail of their gaps' law, which no log can vouch for.
Real ones do return, and no factor on so small a forecast could allow for that. So a head adds a term for them.
"""

from dataclasses import dataclass

from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.data.periods import Periods
from wtyd.durations import YEAR
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns
from wtyd.model.structure import Structure

RETURN_CHANCE = 0.01
"""That the model is wrong when it says that someone has left. From 0.003 to 0.03 did about as well on real logs."""
QUIET_START = 0.1  # of the log's span, added to a customer's time, so that a short burst is not taken for their pace


@dataclass(frozen=True)
class Returners:
    """B customers. If they return, they buy at random, at the mean pace of their whole history."""

    chance: Tensor  # [B] that the model has them as gone, and that they are not
    per_period: Tensor  # [B] the chance that they then buy in any one period

    @classmethod
    def of(cls, structure: Structure, histories: Histories, p_alive: Tensor, if_gone: Tensor | float) -> "Returners":
        """For `observed` histories. `if_gone` is the chance of a return. No one whose end is on record has any."""
        pace = (histories.frequency + 1) / (histories.total_time + QUIET_START * structure.span)
        chance = if_gone * (1 - p_alive).clamp(min=0) * ~histories.has_ended
        return cls(chance, -(-pace * structure.periods.days).expm1())

    def expected(self, periods: Tensor | int) -> Tensor:
        """[B] the purchases that they add within so many periods."""
        return self.chance * self.per_period * periods

    def added_to(self, scores: Columns, options: ForecastOptions, calendar: Periods, now: Tensor) -> Columns:
        """The periodic engine's `scores` of customers who are seen at the dates `now` [B], with the returns."""
        periods, tail = scores["periods"], (1 - options.interval) / 2
        added, count = self.expected(periods), self.per_period * periods
        p_returned = self.chance * (1 - (1 - self.per_period) ** periods)
        p_active, expected = scores["p_active"] + p_returned, scores["expected_purchases"] + added
        square = scores["variance"] + scores["expected_purchases"].square() + added * (1 - self.per_period + count)
        high = scores["purchases_high"].maximum((count * (p_returned > tail)).ceil())
        midway = (periods + 1) * calendar.days / 2
        changed = {
            "p_alive": scores["p_alive"] + self.chance,
            "p_alive_at_horizon": scores["p_alive_at_horizon"] + self.chance,
            "p_active": p_active,
            "expected_purchases": expected,
            "discounted_purchases": scores["discounted_purchases"] + added * (1 + options.discount) ** (-midway / YEAR),
            "variance": (square - expected.square()).clamp(min=0),
            "purchases_low": scores["purchases_low"].maximum((p_active > 1 - tail).double()),
            "purchases_high": high.maximum((p_active > tail).double()),
        }
        if "by_period" in scores:
            dates, date = now.unique(return_inverse=True)
            begun = [[calendar.within(each, days) for days in (0, *options.period_ends)] for each in dates.tolist()]
            in_each = periods.new_tensor(begun)[date].minimum(periods[:, None]).diff(dim=1)
            changed["by_period"] = scores["by_period"] + self.expected(1)[:, None] * in_each
        return scores | changed
