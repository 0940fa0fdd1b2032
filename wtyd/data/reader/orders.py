"""An order log, and its customer table, as one stream of typed rows."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader import columns, scan
from wtyd.data.reader.attributes import Attribute
from wtyd.data.reader.cells import Text
from wtyd.data.reader.dates import date_converter
from wtyd.data.reader.decisions import Decisions
from wtyd.data.reader.discounts import Discounts, full_discount
from wtyd.data.reader.ends import Ends
from wtyd.data.reader.filters import revealed
from wtyd.data.reader.ids import Ids, as_type
from wtyd.data.reader.log import Log
from wtyd.data.reader.numbers import Numbers
from wtyd.data.reader.rules import amounts, currencies, events, identities, refunds, roles, statuses
from wtyd.data.reader.rules.catalog import COLUMN_RULES, OUTLIER_RULES, ROW_RULES
from wtyd.data.reader.rules.rule import apply
from wtyd.data.reader.sources import Source, as_source, open_table
from wtyd.data.reader.table import PART, Spooled, Table
from wtyd.data.reading import Reading
from wtyd.data.settings import DAY, ENDED, LogSettings
from wtyd.data.store import repeats
from wtyd.errors import WtydError

_COVARIATE = "covariate "  # keeps a covariate called `price` apart from the price


class Orders:
    """Rows of `customer_id`, `dates` (microseconds), `amounts` if the log has them, the covariates and any ends.

    Rows of the customer table travel in the same stream with a null date, so one sort also joins the two.
    """

    def __init__(
        self,
        source: Source,
        settings: LogSettings,
        scratch: Path,
        reading: Reading,
        name: str | None = None,
        decisions: Decisions | None = None,
    ) -> None:
        self._settings, self._reading = settings, reading
        table = open_table(source, scratch / "log", settings, lambda row: columns.is_log_header(row, settings), reading)
        self.name = table.name = name or table.name
        if not settings.date_column and any(columns.mentions(column, r"frequency\w*|x") for column in table.columns):
            from wtyd.data.tables.rfm import refuse_rfm  # which imports torch

            refuse_rfm(table.columns, self.name)
        self.log = log = Log(table, settings, reading, decisions)
        apply(COLUMN_RULES, log)
        reading.columns |= {role: log[role].name for role in ("customer", "date")}
        if "quantity" in log.roles and "price" not in log.roles:
            raise log.missing("price")
        log.order = log.decided("the order numbers", lambda: roles.order_numbers(log))
        self.from_table = [] if settings.customer_table is None else self._open_customer_table(scratch / "table")
        if not table.typed:
            log.source = log.table = Spooled(table, _columns_in_use(log), scratch / "spool")
        log.settings = revealed(log.settings, log.source)
        apply(ROW_RULES, log)
        reading.columns |= {role: column.name for role, column in log.roles.items()}
        self.has_amounts = log.money is not None
        if "discount" in log.roles and not self.has_amounts:
            raise WtydError("data.discount_column needs money to take it off. Set data.amount_column, or remove it.")
        self._has_totals = self.has_amounts and (log.has_order_totals or settings.amount_per not in (None, "row"))

        self._ids = Ids(typed=table.typed)
        usual_mark = settings.remembered.get("decimal")
        self._money = Numbers(settings.decimal, "Correct it, or set data.amount_column.", usual=usual_mark)
        quantities = Numbers(settings.decimal, "Correct it, or set data.quantity_column.", self._money, usual_mark)
        self._fields = {
            "customer": scan.Field(log["customer"].position, self._ids, "no_customer"),
            "date": scan.Field(log["date"].position, date_converter(settings, reading), "no_date"),
        }
        for role, converter in (("amount", self._money), ("price", self._money), ("quantity", quantities)):
            if role in log.roles:
                self._fields[role] = scan.Field(log[role].position, converter)
        if "discount" in log.roles:
            full = settings.remembered.get("full_discount", {}).get(
                log["discount"].name, full_discount(log["discount"])
            )
            reading.choices["full_discount"] = {log["discount"].name: full}
            self._discounts = Discounts(settings.decimal, full, self._money)
            self._fields["discount"] = scan.Field(log["discount"].position, self._discounts)
        self._fields |= self._covariate_fields(
            table, [n for n in settings.stored_covariates if n not in self.from_table]
        )
        if settings.ended_column and ENDED not in self.from_table:
            self._fields |= self._end_field(table, Ends(self._fields["date"].converter))
        if self._has_totals or (log.order and (table.parts or log.has_tied_refunds)):
            self._fields[repeats.ORDER] = scan.Field((log.order or log["date"]).position, Text())
        if log.has_overlaps:
            self._fields[repeats.FILE] = scan.Field(PART, Text(numbers=True))

    @property
    def has_tied_refunds(self) -> bool:
        return self.log.has_tied_refunds

    def _open_customer_table(self, scratch: Path) -> list[str]:
        """Return the covariates that come from it, and `ENDED` if the ends do."""
        settings = LogSettings(encoding=self._settings.encoding)  # the log's layout says nothing about it

        def id_columns(names: Sequence[str]) -> list[int]:
            same = columns.named(names, self.log["customer"].name) if self._settings.header else []
            return same or columns.usual(names, "customer") or columns.named(names, "id")

        def covariates(names: Sequence[str]) -> list[str]:
            found = [name for name in self._settings.stored_covariates if columns.named(names, name)]
            ends = self._settings.ended_column
            return [*found, ENDED] if ends and columns.named(names, ends) else found

        source = as_source(self._settings.customer_table)
        table = open_table(
            source, scratch, settings, lambda row: bool(id_columns(row) and covariates(row)), self._reading
        )
        if not covariates(table.columns):
            raise WtydError(
                "data.customer_table is set, but data.covariates names none of its columns, "
                f"nor does data.ended_column. Choose from {columns.listing(table.columns)}."
            )
        if not id_columns(table.columns):
            raise WtydError("The customer table has no customer column. Name it customer_id, or as in the log.")
        self.log.customer_table = table, id_columns(table.columns)[0]
        return covariates(table.columns)

    def _covariate_fields(self, table: Table, names: Sequence[str]) -> dict[str, scan.Field]:
        fields = {}
        for name in names:
            column = columns.only(table.columns, name, "data.covariates", table.name)
            fields[_COVARIATE + name] = scan.Field(column, Attribute(self._settings.decimal, typed=table.typed))
            self._reading.columns[_COVARIATE + name] = table.columns[column]
        return fields

    def _end_field(self, table: Table, converter: Ends) -> dict[str, scan.Field]:
        column = columns.only(table.columns, str(self._settings.ended_column), "data.ended_column", table.name)
        self._reading.columns["end"] = table.columns[column]
        return {ENDED: scan.Field(column, converter)}

    def batches(self) -> Iterator[pa.RecordBatch]:
        orders = self._orders()
        if (first := next(orders, None)) is None:
            return
        profiles = self._profiles(first["customer_id"].type)
        heads = [first, *itertools.islice(profiles, 1)]
        types = {name: cells.type for head in heads for name, cells in head.items()}
        names = ["customer_id", "dates", "amounts"] if self.has_amounts else ["customer_id", "dates"]
        names += self._settings.stored_covariates
        if self._settings.ended_column:
            names.append(ENDED)
        names += [name for name in first if name not in names]
        for batch in itertools.chain(heads, orders, profiles):
            rows = len(batch["customer_id"])
            arrays = [batch[n] if n in batch else pa.nulls(rows, types.get(n, pa.string())) for n in names]
            yield pa.record_batch(arrays, names=names)

    def _orders(self) -> Iterator[scan.Batch]:
        log, reading = self.log, self._reading
        scan.survey(log.table, self._fields)
        if self._money.proven_mark:
            reading.choices["decimal"] = self._money.proven_mark
        if len(signs := sorted(self._money.currencies)) > 1:
            reading.caution(f"Added up amounts in {' and '.join(signs)} as they are. Convert them to one currency.")
        for batch in scan.convert(log.table, self._fields, reading.counts):
            if missing := batch["date"].null_count:
                reading.counts["no_date"] += missing
                batch = {key: cells.filter(batch["date"].is_valid()) for key, cells in batch.items()}
            log.census.add(batch["date"].to_numpy() // DAY)
            log.ids.add(batch["customer"], batch["date"])
            rows = (
                {"customer_id": batch["customer"], "dates": batch["date"]} | self._amounts(batch) | _covariates(batch)
            )
            rows |= {name: batch[name] for name in (repeats.ORDER, repeats.FILE) if name in batch}
            if self._has_totals:
                rows[repeats.TOTAL] = pa.nulls(len(batch["date"]), pa.bool_())
            yield rows

    def _amounts(self, batch: scan.Batch) -> scan.Batch:
        amounts = batch.get("amount", batch.get("price"))
        if "quantity" in batch:  # a return is a refund whether one of the two is negative, or both
            product = pc.multiply(batch["quantity"], amounts)
            amounts = pc.if_else(pc.less(amounts, 0), pc.negate(pc.abs(product)), product)
        if "discount" in batch:
            amounts = self._discounts.taken_off(amounts, batch["discount"])
        return {} if amounts is None else {"amounts": amounts}

    def _profiles(self, id_type: pa.DataType) -> Iterator[scan.Batch]:
        if not self.log.customer_table:
            return
        table, id_column = self.log.customer_table
        fields = {"customer": scan.Field(id_column, Ids(typed=table.typed), "no_customer")}
        fields |= self._covariate_fields(table, [name for name in self.from_table if name != ENDED])
        if ENDED in self.from_table:  # where its own dates leave their order open, it is the log's
            like_the_log = replace(self._settings, remembered={**self._settings.remembered, **self._reading.choices})
            fields |= self._end_field(table, Ends(date_converter(like_the_log, Reading())))
        scan.survey(table, fields)
        counts: Counter[str] = Counter()
        for batch in scan.convert(table, fields, counts):
            ids = as_type(batch["customer"], id_type)
            counts["no_customer"] += ids.null_count
            yield {n: c.filter(ids.is_valid()) for n, c in ({"customer_id": ids} | _covariates(batch)).items()}
        self._reading.counts["table_rows_unused"] += counts["no_customer"]

    def without_outliers(self, parts: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Filter rows that have all been through `batches`, since a date or an id stands out only beside the rest."""
        if (first := next(parts, None)) is None:
            return
        apply(OUTLIER_RULES, self.log)
        for name in sorted(self._ids.placeholders - set(self.log.guest_ids)):
            self._reading.caution(f"Took {name!r} for one customer. If it means unknown, blank those cells.")
        for part in itertools.chain([first], parts):
            for key, fits in self.log.outliers.items():
                rows, part = len(part), part.filter(~fits | fits.is_null())
                self._reading.counts[key] += rows - len(part)
            yield part


def _columns_in_use(log: Log) -> list[int]:
    """What the rules and the conversion will read, so that text is parsed only once."""
    settings = log.settings
    used = [*log.roles.values(), identities.guest_emails(log), refunds.refunded_column(log)]
    used += statuses.status_columns(log) + events.event_columns(log)
    if found := currencies.currency_columns(log):
        used += found + amounts.money_columns(log.spare)
    names = [*settings.stored_covariates, *(name for name, _ in settings.keep + settings.drop)]
    positions = [position for name in names for position in columns.named(log.table.columns, name)]
    positions += log.ends
    positions += [column.position for column in [*used, log.order] if column]
    return [*positions, PART] if log.table.parts else positions


def _covariates(batch: scan.Batch) -> scan.Batch:
    """With the ends, which travel as one more covariate."""
    kept = [key for key in batch if key.startswith(_COVARIATE) or key == ENDED]
    return {key.removeprefix(_COVARIATE): batch[key] for key in kept}
