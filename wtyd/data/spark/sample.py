"""A sample of whole customers, for a fit on the driver."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from wtyd.data.settings import LogSettings
from wtyd.data.spark.frame import Frame
from wtyd.data.spark.probe import Probe
from wtyd.errors import WtydError

MOST_CUSTOMERS = 1 << 18  # a fit on one machine takes no more either
MOST_CELLS = 1 << 24  # rows times columns, which is well within what Spark lets a driver collect by default
MOST_ROWS = 1 << 21
_GROUPS = 1 << 16  # customers are hashed into these, and the sample is made of whole groups
_LARGEST_GROUP = 0.1  # of the sample's rows. A larger one holds an id that stands for many people


def sampled(orders: DataFrame, settings: LogSettings, seed: int) -> tuple[pa.Table, list[str]]:
    """All orders of some customers who are chosen at random, and a sentence on that if any are left out."""
    frame = Frame.of(orders, settings.timezone)
    if settings.customer_table is not None:  # it is joined on the driver
        settings = replace(settings, customer_table=None, covariates=(), ended_column=None)
    rows = Probe.of(frame, settings).keyed(frame)
    rows = rows.withColumn("group", sql.pmod(sql.xxhash64(sql.lit(seed), "key"), sql.lit(_GROUPS)))
    census = rows.groupBy("group").agg(sql.count("*"), sql.count_distinct("key")).toArrow().sort_by("group")
    groups, sizes, customers = (column.to_numpy() for column in census.columns)

    most_rows = min(MOST_ROWS, MOST_CELLS // len(frame.columns))
    if sizes.sum() <= most_rows and customers.sum() <= MOST_CUSTOMERS:
        return frame.collected(), []
    is_usual = sizes <= _LARGEST_GROUP * most_rows
    fits = (np.cumsum(sizes * is_usual) <= most_rows) & (np.cumsum(customers * is_usual) <= MOST_CUSTOMERS)
    if not (chosen := fits & is_usual).any():
        raise WtydError("Each id has too many rows to fit on. Check data.customer_column, or select fewer columns.")
    group = sql.col("group")
    sample = rows.where((group <= int(groups[chosen].max())) & ~group.isin(groups[~is_usual].tolist()))
    return frame.with_rows(sample).collected(), [
        f"The model was fitted on a random sample of {customers[chosen].sum():,} of the {customers.sum():,} "
        f"customers, with all of their {sizes[chosen].sum():,} rows."
    ]
