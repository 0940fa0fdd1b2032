"""A Spark DataFrame as Arrow batches. Nothing here needs a `sparkContext`, which Spark Connect lacks."""

import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import DataFrame, types
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema

from wtyd.data.reader.snapshot import in_zone, is_zone
from wtyd.errors import WtydError

T = TypeVar("T")
Batches = Iterator[pa.RecordBatch]

_READABLE = (
    *(types.NumericType, types.StringType, types.BinaryType, types.BooleanType),
    *(types.DateType, types.TimestampType, types.TimestampNTZType),
)


@dataclass(frozen=True)
class Frame:
    rows: DataFrame
    """Its columns are c0, c1 and so on, since their own names may repeat or hold dots."""
    columns: list[str]
    zone: str
    """The one clock for times that have a zone, whatever the session's is by the time that Spark computes."""

    @classmethod
    def of(cls, frame: DataFrame, zone: str | None) -> Self:
        """By default `zone` is the session's. Columns of nested types are blank, as no rule of the reader uses them."""
        if frame.isStreaming:
            raise WtydError("A streaming DataFrame never holds all of a customer's orders. Read the table as a batch.")
        kinds = [field.dataType for field in frame.schema]
        zone = zone or str(frame.sparkSession.conf.get("spark.sql.session.timeZone"))
        if not is_zone(zone) and types.TimestampType() in kinds:
            raise WtydError(f"Spark's time zone {zone!r} is not known here. Set data.timezone, such as Europe/Berlin.")
        names = [f"c{place}" for place in range(len(kinds))]
        cells = [
            sql.col(name) if isinstance(kind, _READABLE) else sql.lit(None).cast("string").alias(name)
            for name, kind in zip(names, kinds, strict=True)
        ]
        return cls(frame.toDF(*names).select(*cells), frame.columns, zone)

    def with_rows(self, rows: DataFrame) -> Self:
        return replace(self, rows=rows.select(*self.rows.columns))

    def mapped(self, work: Callable[[Batches], Iterable[pa.Table]], schema: pa.Schema) -> DataFrame:
        """The tables that `work` makes of each partition that has rows. A customer's may span several batches."""
        zone = self.zone  # a DataFrame cannot be sent to the executors

        def of_partition(batches: Iterable[pa.RecordBatch]) -> Batches:
            filled = (in_zone(batch, zone) for batch in batches if batch.num_rows)
            if (first := next(filled, None)) is not None:
                for table in work(itertools.chain([first], filled)):
                    yield from table.cast(schema).to_batches()

        return self.rows.mapInArrow(of_partition, from_arrow_schema(schema, prefer_timestamp_ntz=True))

    def gathered(self, work: Callable[[Batches], T]) -> Iterator[T]:
        """What `work` returns for each partition that has rows. Its refusal is raised here, as the one line it is."""

        def packed(batches: Batches) -> Iterator[pa.Table]:
            result: Any
            try:
                result = work(batches)
            except WtydError as error:
                result = error
            yield pa.table({"result": [cloudpickle.dumps(result)]})

        for row in self.mapped(packed, pa.schema({"result": pa.binary()})).collect():
            if isinstance(result := pickle.loads(row.result), WtydError):
                raise result
            yield result

    def collected(self) -> pa.Table:
        """All rows, on the driver."""
        table = self.rows.toArrow()
        batches = table.to_batches() or [pa.RecordBatch.from_pylist([], table.schema)]
        return pa.Table.from_batches([in_zone(batch, self.zone) for batch in batches]).rename_columns(self.columns)
