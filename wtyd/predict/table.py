"""The table that users get: a row for each customer."""

import numpy as np
import pyarrow as pa

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.inference.parallel import Columns
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.remaining import median_lifetime
from wtyd.predict.value import customer_value

COLUMNS = ("p_alive", "p_active", "expected_purchases", "rate", "regularity", "log_likelihood")


def customer_table(
    fitted: Fitted, customers: Customers, histories: Histories, scores: Columns, options: ForecastOptions
) -> pa.Table:
    """A row a customer. Times are in days."""
    arrays = {name: values.numpy() for name, values in scores.items()}
    window = customers.window
    wait = arrays["median_wait"].clip(max=100 * YEAR)
    if not window.time_unit_days and not (customers.times % 1).any():
        wait = wait.round().clip(min=1)
    table = {
        "customer_id": customers.ids,
        "frequency": histories.frequency.numpy(),
        "recency": histories.recency.numpy(),
        "total_time": histories.total_time.numpy(),
        **{name: arrays[name] for name in COLUMNS},
        "purchases_low": arrays["purchases_low"].astype(np.int64),
        "purchases_high": arrays["purchases_high"].astype(np.int64),
        "p_alive_at_horizon": arrays["p_alive_at_horizon"],
        "next_purchase": window.dates(window.cutoff + wait),
        "median_remaining_lifetime": median_lifetime(fitted.network.population, histories, scores),
        **customer_value(fitted, customers, histories, scores, options),
    }
    return pa.table(table | {name: values for name, values in arrays.items() if name.startswith("renewal_")})
