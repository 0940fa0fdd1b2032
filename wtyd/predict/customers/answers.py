"""The customer table, with the columns for acting on it and those that say what it is a forecast of."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.window import Window
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns
from wtyd.predict.customers.outcomes import count_purchases
from wtyd.predict.customers.segments import SEGMENTS, segment_codes, value_at_risk
from wtyd.predict.customers.table import customer_table
from wtyd.predict.fitted import Fitted


def answer_table(
    fitted: Fitted,
    customers: Customers,
    histories: Histories,
    scores: Columns,
    options: ForecastOptions,
    outcomes: bool = False,
) -> pa.Table:
    """`outcomes` adds what the customers bought in the window's holdout, if it has one."""
    window, table = customers.window, customer_table(fitted, customers, histories, scores, options)
    period_days = fitted.bg_bb_period or (fitted.periods.days if fitted.periods else 1.0)
    columns = {"segment": pa.array(SEGMENTS).take(segment_codes(histories, scores, period_days))}
    if _has_dates(window) and fitted.has_renewal_process:  # the BG/BB knows only the period
        columns["last_purchase"] = window.dates(customers.times[customers.start + histories.frequency.numpy()])
    columns["value_at_risk"] = value_at_risk(table[value_column(table)].to_numpy(), scores["p_active"].numpy())
    if outcomes and window.holdout:
        columns |= _outcomes(fitted, customers, options.horizon)
    if _has_dates(window):
        day = window.cutoff if window.time_unit_days else np.floor(window.cutoff)
        columns["as_of"] = window.dates(np.array([day])).repeat(len(table))
    columns["horizon_days"] = np.full(len(table), float(options.horizon))
    for name, values in columns.items():
        table = table.append_column(name, values if isinstance(values, pa.Array) else pa.array(values))
    return table


def value_column(table: pa.Table) -> str:
    """Without amounts, customers are ranked by their purchases."""
    return "clv" if "clv" in table.column_names else "expected_purchases"


def with_earlier(table: pa.Table, earlier: pa.Table, known: np.ndarray) -> pa.Table:
    """`earlier` has a row for each customer who was `known` [B] at an earlier date. The others get nulls."""
    rows = pa.array((known.cumsum() - 1).clip(min=0), mask=~known)
    for name in ("segment", "p_alive", value_column(table)):
        table = table.append_column(f"earlier_{name}", earlier[name].take(rows))
    return table


def _outcomes(fitted: Fitted, customers: Customers, horizon: float) -> dict[str, np.ndarray]:
    """What came within the horizon, as far as the holdout reaches."""
    window = customers.window
    if horizon < window.holdout - 1e-6:
        customers = customers.seen_from(replace(window, end=window.cutoff + horizon))
    columns = {"actual_purchases": count_purchases(fitted, customers)[1]}
    if customers.amounts is not None and fitted.has_renewal_process:  # the BG/BB's holdout is known only as counts
        columns["actual_revenue"] = customers.spending(held_out=True)[1]
    return columns


def _has_dates(window: Window) -> bool:
    """A table of frequency and recency is seen from a time of zero, in its own unit."""
    return not (window.time_unit_days and window.cutoff == 0)
