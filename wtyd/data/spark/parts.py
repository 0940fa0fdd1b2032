"""What an executor does with its rows: the reader's own work, from orders to a history store."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from wtyd.data.census import DayCensus
from wtyd.data.reader.decisions import Decisions
from wtyd.data.reader.log import Log
from wtyd.data.reader.orders import Orders
from wtyd.data.reader.snapshot import Snapshot
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.data.store.layout import Outline
from wtyd.data.store.prepare import store_metadata, write_histories
from wtyd.scratch import scratch_folder

NAME = "the Spark DataFrame"


@dataclass(frozen=True)
class Part:
    log: Log
    store: Path
    outline: Outline | None
    """None if no purchase is left, and so there is no store."""


@dataclass(frozen=True)
class PartReader:
    columns: list[str]
    settings: LogSettings
    decisions: Decisions | None = None
    """Without them, the rows are read on their own evidence."""

    @contextmanager
    def read(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Part]:
        """The rows go through the disk, so a partition may be larger than the executor's memory."""
        with scratch_folder() as scratch:
            reading, store = Reading(), scratch / "store.parquet"
            rows = Snapshot(f"a part of {NAME}", self.columns, batches, scratch / "rows.parquet")
            orders = Orders(rows, self.settings, scratch, reading, decisions=self.decisions)
            describe = partial(store_metadata, self.settings, reading)
            yield Part(orders.log, store, write_histories(orders, store, self.settings, reading, describe))


@dataclass
class Survey:
    """What some partitions hold: counts by day, and no order."""

    reading: Reading
    rows: DayCensus
    outline: Outline
    schema: pa.Schema | None
    """Of their stores."""

    @classmethod
    def of(cls, part: Part) -> "Survey":
        schema = pq.read_schema(part.store).remove_metadata() if part.outline else None
        return cls(part.log.reading, part.log.census, part.outline or Outline(), schema)

    def absorb(self, other: "Survey") -> None:
        self.reading.counts.update(other.reading.counts)
        self.rows.absorb(other.rows)
        self.outline.absorb(other.outline)
        # Decimal and floating-point ids are integers only where all of them are.
        if other.schema and (not self.schema or other.schema.field("customer_id").type == pa.string()):
            self.schema = other.schema
