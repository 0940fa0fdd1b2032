"""The table that users get: a row for each customer."""

import numpy as np
import pyarrow as pa

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns
from wtyd.predict.fitted import Fitted
from wtyd.predict.value import customer_value

COLUMNS = ("p_alive", "p_active", "expected_purchases", "rate", "regularity", "log_likelihood")


def customer_table(
    fitted: Fitted, customers: Customers, histories: Histories, scores: Columns, options: ForecastOptions
) -> pa.Table:
    """A row a customer, with those columns that the model's engine gives. Times are in days."""
    arrays = {name: values.numpy() for name, values in scores.items()}
    table = {
        "customer_id": customers.ids,
        "frequency": histories.frequency.numpy(),
        "recency": histories.recency.numpy(),
        "total_time": histories.total_time.numpy(),
        **{name: arrays[name] for name in COLUMNS if name in arrays},
        "purchases_low": arrays["purchases_low"].astype(np.int64),
        "purchases_high": arrays["purchases_high"].astype(np.int64),
        "p_alive_at_horizon": arrays["p_alive_at_horizon"],
    }
    if "median_wait" in arrays:
        table["next_purchase"] = pa.array(
            _next_purchase(customers, arrays["median_wait"]), mask=histories.has_ended.numpy()
        )
    if "p_schedule" in arrays:
        assert fitted.structure is not None
        table["p_schedule"] = arrays["p_schedule"]
        table["cycle"] = pa.array(fitted.structure.cycles).take(arrays["cycle"])
    table["median_remaining_lifetime"] = fitted.engine.median_lifetime(histories, scores)
    table |= customer_value(fitted, customers, histories, scores, options)
    table |= {name: values for name, values in arrays.items() if name.startswith("renewal_")}
    if customers.weights is not None:
        table["weight"] = customers.weights
    return pa.table(table)


def _next_purchase(customers: Customers, wait: np.ndarray) -> np.ndarray:
    """In whole days, where the log is dated by day."""
    window, wait = customers.window, wait.clip(max=100 * YEAR)
    if not window.time_unit_days and (np.floor(customers.times) == customers.times).all():
        wait = wait.round().clip(min=1)
    return window.dates(window.cutoff + wait)
