"""An order log, and its customer table, as one stream of typed rows."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.census import DayCensus
from wtyd.data.reader import columns, scan
from wtyd.data.reader.attributes import Attribute
from wtyd.data.reader.dates import date_converter
from wtyd.data.reader.ids import Ids, as_type
from wtyd.data.reader.numbers import Numbers
from wtyd.data.reader.sources import Source, as_source, open_table
from wtyd.data.reader.table import Table
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.errors import WtydError

_COVARIATE = "covariate "  # keeps a covariate called `price` apart from the price


class Orders:
    """Rows of `customer_id`, `dates` (microseconds), `amounts` if the log has them, and the covariates.

    Rows of the customer table travel in the same stream with a null date, so one sort also joins the two.
    """

    def __init__(
        self, source: Source, settings: LogSettings, scratch: Path, reading: Reading, name: str | None = None
    ) -> None:
        self._settings, self._reading = settings, reading
        self._census = None if settings.time_unit else DayCensus()
        self._log = open_table(
            source, scratch / "log", settings, lambda row: columns.is_log_header(row, settings), reading
        )
        self.name = self._log.name = name or self._log.name
        chosen = columns.choose(self._log.columns, settings, self.name, reading)
        reading.columns |= {role: self._log.columns[column] for role, column in chosen.items()}
        self.has_amounts = len(chosen) > 2

        self._table = None if settings.customer_table is None else self._open_customer_table(scratch / "table")
        wanted = settings.stored_covariates
        self.from_table = [name for name in wanted if self._table and columns.named(self._table.columns, name)]
        if self._table and not self.from_table:
            raise WtydError(
                "data.customer_table is set, but data.covariates names none of its columns. "
                f"Choose from {columns.listing(self._table.columns)}."
            )
        self._ids = Ids(typed=self._log.typed)
        self._fields = {
            "customer": scan.Field(chosen.pop("customer"), self._ids, "no_customer"),
            "date": scan.Field(chosen.pop("date"), date_converter(settings, reading), "no_date"),
        }
        self._money = Numbers(settings.decimal, "Correct it, or set data.amount_column.")
        quantities = Numbers(settings.decimal, "Correct it, or set data.quantity_column.", self._money)
        for role, column in chosen.items():
            self._fields[role] = scan.Field(column, quantities if role == "quantity" else self._money)
        self._fields |= self._covariate_fields(self._log, [name for name in wanted if name not in self.from_table])

    def _open_customer_table(self, scratch: Path) -> Table:
        settings = LogSettings(encoding=self._settings.encoding)  # the log's layout says nothing about it

        def is_header(row: Sequence[str]) -> bool:
            wanted = self._settings.stored_covariates
            return bool(self._id_columns(row)) and any(columns.named(row, name) for name in wanted)

        return open_table(as_source(self._settings.customer_table), scratch, settings, is_header, self._reading)

    def _id_columns(self, names: Sequence[str]) -> list[int]:
        same = columns.named(names, self._reading.columns["customer"]) if self._settings.header else []
        return same or columns.usual(names, "customer") or columns.named(names, "id")

    def _covariate_fields(self, table: Table, names: Sequence[str]) -> dict[str, scan.Field]:
        fields = {}
        for name in names:
            column = columns.only(table.columns, name, "data.covariates", table.name)
            fields[_COVARIATE + name] = scan.Field(column, Attribute(self._settings.decimal, typed=table.typed))
            self._reading.columns[_COVARIATE + name] = table.columns[column]
        return fields

    def batches(self) -> Iterator[pa.RecordBatch]:
        orders = self._orders()
        if (first := next(orders, None)) is None:
            return
        profiles = self._profiles(self._table, first["customer_id"].type) if self._table else iter(())
        heads = [first, *itertools.islice(profiles, 1)]
        types = {name: cells.type for head in heads for name, cells in head.items()}
        names = ["customer_id", "dates", *["amounts"] * self.has_amounts, *self._settings.stored_covariates]
        for batch in itertools.chain(heads, orders, profiles):
            rows = len(batch["customer_id"])
            arrays = [batch[n] if n in batch else pa.nulls(rows, types.get(n, pa.string())) for n in names]
            yield pa.record_batch(arrays, names=names)

    def _orders(self) -> Iterator[scan.Batch]:
        scan.survey(self._log, self._fields)
        for name in sorted(self._ids.placeholders):
            self._reading.caution(f"Took {name!r} for one customer. If it means unknown, blank those cells.")
        if len(signs := sorted(self._money.currencies)) > 1:
            self._reading.caution(
                f"Added up amounts in {' and '.join(signs)} as they are. Convert them to one currency."
            )
        for batch in scan.convert(self._log, self._fields, self._reading.counts):
            if missing := batch["date"].null_count:
                self._reading.counts["no_date"] += missing
                batch = {key: cells.filter(batch["date"].is_valid()) for key, cells in batch.items()}
            if self._census:
                self._census.add(batch["date"].to_numpy())
            yield ({"customer_id": batch["customer"], "dates": batch["date"]} | _amounts(batch) | _covariates(batch))

    def _profiles(self, table: Table, id_type: pa.DataType) -> Iterator[scan.Batch]:
        if not (found := self._id_columns(table.columns)):
            raise WtydError("The customer table has no customer column. Name it customer_id, or as in the log.")
        fields = {"customer": scan.Field(found[0], Ids(typed=table.typed), "no_customer")}
        fields |= self._covariate_fields(table, self.from_table)
        scan.survey(table, fields)
        counts: Counter[str] = Counter()
        for batch in scan.convert(table, fields, counts):
            ids = as_type(batch["customer"], id_type)
            counts["no_customer"] += ids.null_count
            yield {n: c.filter(ids.is_valid()) for n, c in ({"customer_id": ids} | _covariates(batch)).items()}
        self._reading.counts["table_rows_unused"] += counts["no_customer"]

    def without_absurd_dates(self, parts: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Filter rows that have all been through `batches`, since a date is absurd only beside the others."""
        for part in parts:
            if self._census:
                start, end = (day * 86_400_000_000 for day in self._census.sound_days())
                absurd = pc.or_(pc.less(part["dates"], start), pc.greater_equal(part["dates"], end))
                self._reading.counts["absurd_date"] += absurd.true_count
                part = part.filter(pc.invert(absurd).fill_null(True)) if absurd.true_count else part
            yield part
        if self._census and (late := self._census.strays()):
            before, after = (str(pa.scalar(day, pa.date32())) for day in late[:2])
            self._reading.caution(f"The log jumps from {before} to a few rows from {after} on. Correct them.")


def _amounts(batch: scan.Batch) -> scan.Batch:
    amounts = batch.get("amount", batch.get("price"))
    if "quantity" in batch:  # a return is a refund whether one of the two is negative, or both
        product = pc.multiply(batch["quantity"], amounts)
        amounts = pc.if_else(pc.less(amounts, 0), pc.negate(pc.abs(product)), product)
    return {} if amounts is None else {"amounts": amounts}


def _covariates(batch: scan.Batch) -> scan.Batch:
    return {key.removeprefix(_COVARIATE): cells for key, cells in batch.items() if key.startswith(_COVARIATE)}
