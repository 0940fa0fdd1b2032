"""Deciding once how a log is read. An executor does that, on rows that stand for all of them."""

from dataclasses import dataclass, replace
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql

from wtyd.data.reader.decisions import Decisions
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.data.spark.frame import Batches, Frame
from wtyd.data.spark.parts import NAME, PartReader
from wtyd.errors import WtydError

FIRST_ROWS = 1 << 14  # in their order, which keeps an order's lines together for the rules that compare them
RANDOM_ROWS = 1 << 17  # which show the shares of statuses, currencies and guests, and the spelling of dates
MOST_VALUES = 1000  # of a column that a rule counts; a status or a currency has far fewer


@dataclass(frozen=True)
class Probe:
    decisions: Decisions
    reading: Reading
    customer: int
    """The position of the ids."""
    counted: dict[int, list[str]]
    """The values that were seen in each column whose values a rule has counted."""
    is_whole: bool

    @classmethod
    def of(cls, frame: Frame, settings: LogSettings) -> "Probe":
        reader = PartReader(frame.columns, replace(settings, rules_off=(*settings.rules_off, "stray_dates")))
        if not (size := frame.rows.count()):
            raise WtydError(f"There are no purchases in {NAME}. Give a row for each order.")
        is_whole = size <= FIRST_ROWS + RANDOM_ROWS

        def read(batches: Batches) -> Probe:
            with reader.read(batches) as part:
                log = part.log
                counted = {position: values[:MOST_VALUES] for position, values in log.counted_values().items()}
                return cls(log.decisions, log.reading, log["customer"].position, counted, is_whole)

        def read_together(*pieces: DataFrame) -> Probe:
            rows = reduce(lambda some, more: some.union(more), pieces).repartition(1)
            rows = rows.dropDuplicates(["place"]).sortWithinPartitions("place")
            return next(frame.with_rows(rows).gathered(read))

        rows = frame.rows.withColumn("place", sql.monotonically_increasing_id())
        if is_whole:
            return read_together(rows)
        sample = rows.orderBy("place").limit(FIRST_ROWS), rows.sample(fraction=RANDOM_ROWS / size, seed=0)
        probe = read_together(*sample)
        # A rare status may be in no sample, so the rules are also shown one row with each value that they have missed.
        rare = [
            rows.where(~sql.col(f"c{position}").cast("string").isin(seen))
            .dropDuplicates([f"c{position}"])
            .limit(MOST_VALUES)
            for position, seen in probe.counted.items()
        ]
        return read_together(*sample, *rare) if rare else probe

    def keyed(self, frame: Frame) -> DataFrame:
        """The rows with a `key`, which is the same for all rows that the reader may take for one customer's."""
        ids, guests = _as_text(frame.rows, self.customer), self.decisions.proofs.get("guests_with_emails")
        if not guests:
            return frame.rows.withColumn("key", sql.lower(ids))
        shared = guests[0]["shared"]
        is_guest = sql.coalesce(ids, sql.lit("")).isin([id or "" for id in shared])
        email = sql.lower(_as_text(frame.rows, guests[0]["email"].position))
        accounts = frame.rows.where(~is_guest & (ids != "")).groupBy(email.alias("email"))
        owners = accounts.agg(sql.min(ids).alias("owner")).where(sql.col("email") != "")
        # Only the guests' rows need an owner. The others get a value of their own, which spreads them over the join.
        wanted = sql.when(is_guest, email).otherwise(sql.concat(sql.lit(" "), ids))
        rows = frame.rows.withColumn("email", wanted).join(owners, "email", "left")
        return rows.withColumn("key", sql.lower(sql.when(is_guest, sql.coalesce("owner", "email")).otherwise(ids)))


def _as_text(rows: DataFrame, position: int) -> Column:
    """As the reader spells a cell: trimmed, and a whole number without a fraction or an exponent."""
    cells, kind = sql.col(f"c{position}"), rows.dtypes[position][1]
    if kind in ("float", "double"):
        whole = cells.try_cast("bigint")
        return sql.when(cells == whole, whole.cast("string")).when(~sql.isnan(cells), cells.cast("string"))
    if kind == "string":
        return sql.regexp_replace(cells, r"(?U)^\s+|(?<=\d)\.0\s*$|\s+$", "")
    return sql.hex(cells) if kind == "binary" else cells.cast("string")
