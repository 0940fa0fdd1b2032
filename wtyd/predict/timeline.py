"""Time laid out: the periods of a forecast, and one customer's P(alive) from day to day."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.window import Window
from wtyd.durations import YEAR
from wtyd.errors import WtydError
from wtyd.predict.fitted import Fitted
from wtyd.predict.scoring import p_alive

MOST_PERIODS = 2000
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


def period_starts(window: Window, times: np.ndarray, by: str) -> np.ndarray:
    """The start of each time's month, quarter or year, in days since 1970."""
    if window.time_unit_days:
        return times // LENGTHS[by] * LENGTHS[by]
    months = np.floor(times).astype("datetime64[D]").astype("datetime64[M]")
    return (months - months.astype(int) % MONTHS[by]).astype("datetime64[D]").astype(float)


def alive_over_time(
    fitted: Fitted, customers: Sequence[Customers], variational: bool = False, points: int = 200
) -> list[pd.DataFrame]:
    """Each single customer's `p_alive` at each `date` up to the window's end, from what was known by then.

    Each purchase has two rows, just before it and at it (`purchase` is true), so that a line shows the jump.
    """
    frames, histories = [], []
    for customer in customers:
        window, first = customer.window, customer.times[0]
        bought = customer.times - first
        before = bought[1:] - np.diff(bought) * 1e-3 - bought[1:] * 2e-7
        if len(bought) > 1000:  # every row copies the history, so a very long one is drawn without its jumps
            bought, before = bought[:1], before[:0]
        even = np.linspace(0, window.end - first, points)
        if fitted.network.population.periods and not even[-1] % 1:  # nothing changes within a day
            even = even.round()
        ages = np.unique(np.concatenate([even, bought, before]))
        whole = customer.histories(fitted.coding, until=window.end)
        histories.append(whole[torch.zeros(len(ages), dtype=torch.int64)].until(torch.from_numpy(ages)))
        frames.append(pd.DataFrame({"date": window.dates(first + ages), "purchase": np.isin(ages, bought)}))
    chances = p_alive(fitted.network, Histories.concatenate(histories), variational)
    for frame, own in zip(frames, chances.split([len(frame) for frame in frames]), strict=True):
        frame.insert(1, "p_alive", own.numpy())
    return frames
