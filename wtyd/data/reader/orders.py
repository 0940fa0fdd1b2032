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
from wtyd.data.reader.cells import Text
from wtyd.data.reader.dates import date_converter
from wtyd.data.reader.identities import EmailCases, Shares
from wtyd.data.reader.ids import Ids, as_type
from wtyd.data.reader.interpretation import interpret
from wtyd.data.reader.numbers import Numbers
from wtyd.data.reader.sources import Source, as_source, open_table
from wtyd.data.reader.table import PART, Table
from wtyd.data.reading import Reading
from wtyd.data.settings import DAY, LogSettings
from wtyd.data.store import repeats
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
        self._census, self._shares = DayCensus(), Shares()
        log = open_table(source, scratch / "log", settings, lambda row: columns.is_log_header(row, settings), reading)
        self.name = log.name = name or log.name
        if not settings.date_column and any(columns.mentions(column, r"frequency\w*|x") for column in log.columns):
            from wtyd.data.tables.rfm import refuse_rfm  # which imports torch

            refuse_rfm(log.columns, self.name)
        self._log, chosen, order, self._totals, self._emails = interpret(log, settings, scratch / "spool", reading)
        reading.columns |= {role: log.columns[column] for role, column in chosen.items()}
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
        if order is not None:
            self._fields[repeats.ORDER] = scan.Field(order, Text())
        if log.parts and settings.applies("overlaps"):
            self._fields[repeats.FILE] = scan.Field(PART, Text(numbers=True))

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
        names += [name for name in first if name not in names]
        for batch in itertools.chain(heads, orders, profiles):
            rows = len(batch["customer_id"])
            arrays = [batch[n] if n in batch else pa.nulls(rows, types.get(n, pa.string())) for n in names]
            yield pa.record_batch(arrays, names=names)

    def _orders(self) -> Iterator[scan.Batch]:
        scan.survey(self._log, self._fields)
        self._cases = self._email_cases()
        if len(signs := sorted(self._money.currencies)) > 1:
            self._reading.caution(
                f"Added up amounts in {' and '.join(signs)} as they are. Convert them to one currency."
            )
        for batch in scan.convert(self._log, self._fields, self._reading.counts):
            if missing := batch["date"].null_count:
                self._reading.counts["no_date"] += missing
                batch = {key: cells.filter(batch["date"].is_valid()) for key, cells in batch.items()}
            ids = self._cases.fold(batch["customer"])
            self._census.add(batch["date"].to_numpy() // DAY)
            self._shares.add(ids, batch["date"])
            further = {name: batch[name] for name in (repeats.ORDER, repeats.FILE) if name in batch}
            further |= {repeats.TOTAL: pa.nulls(len(ids), pa.bool_())} if self._totals else {}
            yield {"customer_id": ids, "dates": batch["date"]} | _amounts(batch) | _covariates(batch) | further

    def _email_cases(self) -> EmailCases:
        tables = [(self._log, self._fields["customer"].column)] if self._emails else []
        if tables and self._table:
            tables += [(self._table, column) for column in self._id_columns(self._table.columns)[:1]]
        cases = EmailCases(lambda: (ids for table, column in tables for (ids,) in table.batches([column])))
        if count := len(cases.varied):
            self._reading.caution(
                f"Took {count:,} email{'s' * (count > 1)} written in several cases for one customer each, in lower "
                "case. To keep them apart, set data.rules_off=email_case."
            )
        return cases

    def _profiles(self, table: Table, id_type: pa.DataType) -> Iterator[scan.Batch]:
        if not (found := self._id_columns(table.columns)):
            raise WtydError("The customer table has no customer column. Name it customer_id, or as in the log.")
        fields = {"customer": scan.Field(found[0], Ids(typed=table.typed), "no_customer")}
        fields |= self._covariate_fields(table, self.from_table)
        scan.survey(table, fields)
        counts: Counter[str] = Counter()
        for batch in scan.convert(table, fields, counts):
            ids = as_type(self._cases.fold(batch["customer"]), id_type)
            counts["no_customer"] += ids.null_count
            yield {n: c.filter(ids.is_valid()) for n, c in ({"customer_id": ids} | _covariates(batch)).items()}
        self._reading.counts["table_rows_unused"] += counts["no_customer"]

    def without_outliers(self, parts: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Filter rows that have all been through `batches`, since a date or an id stands out only beside the rest."""
        if (first := next(parts, None)) is None:
            return
        settings, reading = self._settings, self._reading
        guests = self._shares.judge(reading, drop=settings.applies("guests"), warn=settings.applies("big_customers"))
        for name in sorted(self._ids.placeholders - set(guests)):
            reading.caution(f"Took {name!r} for one customer. If it means unknown, blank those cells.")
        rules = {"guest_rows": pc.field("customer_id").isin(guests) & pc.field("dates").is_valid()} if guests else {}
        start, end = self._census.sound_days()
        if not settings.time_unit and self._census.up_to(end - 1) - self._census.up_to(start - 1) < self._census.rows:
            rules["absurd_date"] = (pc.field("dates") < start * DAY) | (pc.field("dates") >= end * DAY)
        if settings.applies("stray_dates") and not settings.observed_until and (strays := self._census.strays()):
            reading.caution(strays.sentence(settings.time_unit_days))
            if strays.certain:
                rules["stray_date"] = pc.field("dates") >= strays.first * DAY
        for part in itertools.chain([first], parts):
            for rule, fits in rules.items():
                rows, part = len(part), part.filter(~fits | fits.is_null())
                reading.counts[rule] += rows - len(part)
            yield part


def _amounts(batch: scan.Batch) -> scan.Batch:
    amounts = batch.get("amount", batch.get("price"))
    if "quantity" in batch:  # a return is a refund whether one of the two is negative, or both
        product = pc.multiply(batch["quantity"], amounts)
        amounts = pc.if_else(pc.less(amounts, 0), pc.negate(pc.abs(product)), product)
    return {} if amounts is None else {"amounts": amounts}


def _covariates(batch: scan.Batch) -> scan.Batch:
    return {key.removeprefix(_COVARIATE): cells for key, cells in batch.items() if key.startswith(_COVARIATE)}
