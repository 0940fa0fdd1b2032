"""The periods into which a forecast is cut."""

import numpy as np

from wtyd.data.tables.opportunities import period_edges
from wtyd.data.window import Window
from wtyd.durations import YEAR
from wtyd.engines.options import MOST_PERIODS
from wtyd.errors import WtydError

MONTHS = {"month": 1, "quarter": 3, "year": 12}
LENGTHS = {"day": 1, "week": 7} | {by: months * YEAR / 12 for by, months in MONTHS.items()}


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
