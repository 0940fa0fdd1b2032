"""Answers laid out over time: the base's forecast by period, and one customer's P(alive)."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from wtyd.data.calendar import Calendar
from wtyd.data.customers import Customers
from wtyd.durations import YEAR
from wtyd.errors import WtydError
from wtyd.inference.parallel import World
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.scoring import score
from wtyd.predict.table import expected_spend

MOST_PERIODS = 2000


def period_ends(calendar: Calendar, horizon: float, by: str) -> np.ndarray:
    """Days after the cutoff: every seventh, or the calendar's month ends. The last period may be short."""
    if by not in ("day", "week", "month"):
        raise WtydError(f"by={by} is not known. Use day, week or month.")
    if by == "month" and not calendar.time_unit_days:
        today = np.datetime64(int(np.floor(calendar.cutoff)), "D")
        starts = today.astype("datetime64[M]") + np.arange(1, horizon // 28 + 3, dtype=int)
        ends = (starts.astype("datetime64[D]") - today).astype(float) - 1
    else:
        length = {"day": 1, "week": 7, "month": YEAR / 12}[by]
        ends = length * np.arange(1.0, horizon // length + 1)
    ends = np.append(ends[(ends > 0) & (ends <= horizon - 0.5)], horizon)
    if len(ends) > MOST_PERIODS:
        raise WtydError(f"That is over {MOST_PERIODS:,} periods. Choose a shorter horizon or longer periods.")
    return ends


def forecast_by_period(
    fitted: Fitted, blocks: Iterable[Customers], options: ForecastOptions, by: str, world: World | None = None
) -> pd.DataFrame:
    """A row a period: its `end`, its length in `days`, and the `purchases` and `revenue` expected in it."""
    totals: dict[str, np.ndarray] = {}
    for block in blocks:
        calendar = block.calendar
        ends = period_ends(calendar, options.horizon, by)
        split = replace(options, period_ends=tuple(ends))
        histories, spend = block.histories(fitted.coding), expected_spend(fitted, block)
        for rows in torch.arange(len(block)).split(2**22 // len(ends)):
            counts = score(fitted.network, histories[rows], split, world)["by_period"].numpy()
            totals["purchases"] = totals.get("purchases", 0) + counts.sum(0)
            if spend is not None:
                totals["revenue"] = totals.get("revenue", 0) + spend[rows.numpy()] @ counts
    days = np.diff(ends, prepend=0)
    last = calendar.cutoff + (ends if calendar.time_unit_days else np.round(ends))
    return pd.DataFrame({"end": calendar.dates(last), "days": days} | totals)


def alive_over_time(fitted: Fitted, customer: Customers, variational: bool = False, points: int = 200) -> pd.DataFrame:
    """One customer's `p_alive` at each `date` up to the calendar's end, from what was known by then.

    Each purchase has two rows, just before it and at it (`purchase` is true), so that a line shows the jump.
    """
    calendar, first = customer.calendar, customer.times[0]
    bought = customer.times - first
    before = bought[1:] - np.diff(bought) * 1e-3 - bought[1:] * 2e-7
    if len(bought) > 1000:  # every row copies the history, so a very long one is drawn without its jumps
        bought, before = bought[:1], before[:0]
    ages = np.unique(np.concatenate([np.linspace(0, calendar.end - first, points), bought, before]))
    whole = customer.histories(fitted.coding, until=calendar.end)
    histories = whole[torch.zeros(len(ages), dtype=torch.int64)].until(torch.from_numpy(ages))
    p_alive = score(fitted.network, histories, ForecastOptions(1e-6, variational=variational))["p_alive"].numpy()
    return pd.DataFrame({"date": calendar.dates(first + ages), "p_alive": p_alive, "purchase": np.isin(ages, bought)})
