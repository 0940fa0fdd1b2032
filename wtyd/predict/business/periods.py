"""The periods into which a forecast is cut."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from wtyd.data.tables.opportunities import period_edges
from wtyd.data.window import Window
from wtyd.durations import YEAR
from wtyd.engines.options import MOST_PERIODS
from wtyd.errors import WtydError
from wtyd.predict.fitted import Fitted

MONTHS = {"month": 1, "quarter": 3, "year": 12}
LENGTHS = {"day": 1, "week": 7} | {by: months * YEAR / 12 for by, months in MONTHS.items()}
MOST_MONTHS = 60  # that are followed one by one


@dataclass(frozen=True)
class ForecastPeriods:
    """E periods, in days after the cutoff."""

    ends: np.ndarray  # [E] where the forecast is cut
    edges: np.ndarray  # [E + 1] the days that the periods stand for

    @classmethod
    def of(cls, fitted: Fitted, window: Window, horizon: float, by: str) -> "ForecastPeriods":
        if period := fitted.bg_bb_period:
            ends = opportunity_ends(window, horizon, by, period)
        else:
            ends = period_ends(window, horizon, by)
        plain = cls(ends, np.append(0, ends))
        if not (fitted.periods and fitted.periods.months) or by in ("day", "week"):
            return plain
        # In a log dated by month, the forecast holds the whole of each month that begins within the horizon.
        now = fitted.periods.index(torch.tensor([window.cutoff], dtype=torch.float64))
        count = fitted.periods.within(window.cutoff, horizon)
        starts = fitted.periods.start(now + torch.arange(1, count + 2)).numpy()
        if not count or np.allclose(starts[[0, -1]] - 1 - window.cutoff, [0, horizon], rtol=0, atol=0.5):
            return plain
        opens = (
            np.array([], int) if by == "total" else np.flatnonzero(np.diff(period_starts(window, starts[:-1], by))) + 1
        )
        days = starts - np.floor(window.cutoff)
        return cls(np.append(days[opens - 1], horizon), days[[0, *opens, count]] - 1)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.ends, prepend=0)


def describe_coarseness(fitted: Fitted, window: Window, horizon: float, by: str = "total") -> list[str]:
    """Warnings where a forecast is asked for more finely than the model counts time."""
    if not (periods := fitted.periods):
        return []
    counts = f"The model counts whole {periods.name}, as its training log did"
    if not periods.within(window.cutoff, horizon):
        enough = 31 * periods.months or math.ceil(periods.days)
        return [
            f"{counts}, and none begins in the {horizon:.4g} days after {window.show(window.cutoff)}. So no "
            f"purchases are forecast. Choose a horizon of {enough} days or more."
        ]
    if by in LENGTHS and LENGTHS[by] < periods.days / 1.5:
        return [
            f"{counts}. By {by}, all the purchases of each fall in the {by} in which it begins. Choose longer periods."
        ]
    return []


def month_ends(window: Window, horizon: float) -> np.ndarray:
    """Days after the cutoff, up to the horizon."""
    return np.union1d(period_ends(window, min(horizon, MOST_MONTHS * LENGTHS["month"]), "month"), horizon)


def period_ends(window: Window, horizon: float, by: str) -> np.ndarray:
    """Days after the cutoff: every seventh, or the ends of the calendar's periods. The last period may be short."""
    if by == "total":
        return np.array([horizon])
    if by not in LENGTHS:
        raise WtydError(f"by={by} is not known. Use {', '.join(LENGTHS)} or total.")
    if by in MONTHS and not window.time_unit_days:
        days = np.arange(1.0, horizon + 2)
        ends = days[:-1][np.diff(period_starts(window, window.cutoff + days, by)) > 0]
    else:
        ends = LENGTHS[by] * np.arange(1.0, horizon // LENGTHS[by] + 1)
    ends = np.append(ends[ends <= horizon - 0.5], horizon)
    if len(ends) > MOST_PERIODS:
        raise WtydError(f"That is over {MOST_PERIODS:,} periods. Choose a shorter horizon or longer periods.")
    return ends


def opportunity_ends(window: Window, horizon: float, by: str, period: float) -> np.ndarray:
    """The same for the BG/BB, which keeps to its own periods of `period` days."""
    ends = period_edges(window, period, np.arange(1, round(horizon / period) + 1)) - window.cutoff
    return ends[-1:] if by == "total" else ends


def period_starts(window: Window, times: np.ndarray, by: str) -> np.ndarray:
    """The start of each time's month, quarter or year, in days since 1970."""
    if window.time_unit_days:
        return times // LENGTHS[by] * LENGTHS[by]
    months = np.floor(times).astype("datetime64[D]").astype("datetime64[M]")
    return (months - months.astype(int) % MONTHS[by]).astype("datetime64[D]").astype(float)
