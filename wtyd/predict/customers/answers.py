"""The customer table, with the columns that say what it is a forecast of."""

import pyarrow as pa

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.window import Window
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns
from wtyd.predict.customers.table import customer_table
from wtyd.predict.fitted import Fitted


def answer_table(
    fitted: Fitted, customers: Customers, histories: Histories, scores: Columns, options: ForecastOptions
) -> pa.Table:
    window, table = customers.window, customer_table(fitted, customers, histories, scores, options)
    columns = {}
    if _has_dates(window):
        as_of = window.cutoff / window.time_unit_days if window.time_unit_days else window.show(window.cutoff)
        columns["as_of"] = pa.repeat(as_of, len(table))
    columns["horizon_days"] = pa.repeat(float(options.horizon), len(table))
    for name, values in columns.items():
        table = table.append_column(name, values)
    return table


def _has_dates(window: Window) -> bool:
    """A table of frequency and recency is seen from a time of zero, in its own unit."""
    return not (window.time_unit_days and window.cutoff == 0)
