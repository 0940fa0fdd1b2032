"""Posterior draws as the table that users get: a row for each customer and draw."""

import numpy as np
import pyarrow as pa
import torch

from wtyd.data.customers import Customers
from wtyd.inference.parallel import one_thread
from wtyd.predict.fitted import Fitted

ROWS_AT_ONCE = 2**20


@torch.no_grad()
def draw_table(
    fitted: Fitted, customers: Customers, draws: int, rng: np.random.Generator, variational: bool
) -> pa.Table:
    assert customers.ids is not None
    histories, tables = customers.histories(fitted.coding), []
    for rows in torch.arange(len(histories)).split(max(ROWS_AT_ONCE // draws, 1)):
        with one_thread():
            drawn = fitted.engine.sample_posterior(histories[rows].to(fitted.device), draws, rng, variational)
        columns = {
            "customer_id": customers.ids.take(rows.numpy().repeat(draws)),
            "draw": np.tile(np.arange(draws), len(rows)),
        }
        for name, values in drawn.items():  # a factor's parameters are the same in each of a customer's rows
            columns[name] = values.cpu().reshape(len(rows), -1).expand(-1, draws).flatten().numpy()
        tables.append(pa.table(columns))
    return pa.concat_tables(tables)
