"""A table without the rows that are not purchases, by their status or by data.keep and data.drop."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader import columns
from wtyd.data.reader.cells import BadCell, as_text, matches
from wtyd.data.reader.numbers import Numbers
from wtyd.data.reader.sample import Sample
from wtyd.data.reader.statuses import Status, Verdict, find_statuses, refund_column
from wtyd.data.reader.table import Table, View, counted
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings

Cells = dict[int, pa.Array]
Keyed = tuple[pa.Array, np.ndarray]  # keys, and a verdict for each

_BLANK = -1


class Screen:
    """What decides on a row: the user's filters, then the statuses in columns that data.keep does not name."""

    def __init__(self, sample: Sample, chosen: dict[str, int], order: int | None, settings: LogSettings) -> None:
        self._names, self._decimal, self._amount = sample.names, settings.decimal, chosen.get("amount")
        self._sample = sample
        self._order = [chosen["customer"], chosen["date"]] if order is None else [order]
        self._row = [*chosen.values(), *self._order]
        self._given = [
            (name, columns.only(sample.names, column, f"data.{name}", sample.table.name), values)
            for name in ("keep", "drop")
            for column, values in getattr(settings, name)
        ]
        self._statuses = [_filter(sample, order, *given) for given in self._given]
        self._refund = None
        if settings.applies("status"):
            taken = [*chosen.values(), *(column for name, column, _ in self._given if name == "keep")]
            self._statuses += find_statuses(sample, taken, chosen["customer"], chosen["date"])
            self._refund = refund_column(sample, self._amount)
        judged = [status.column for status in self._statuses] + ([] if self._refund is None else [self._refund])
        self.needed = list({*judged, *self._row}) if judged else []
        self._inherited: dict[int, Keyed] = {}
        self._copies: Keyed | None = None

    def over(self, table: Table, reading: Reading) -> Table:
        """Look at every status once. A table in which none marks a row is returned as it is."""
        seen = [
            table.value_counts(status.column)
            if status.only is None
            else counted(_narrowed(status, cells) for (cells,) in table.batches([status.column]))
            for status in self._statuses
        ]
        self._tell(seen, reading)
        marking, further = self._statuses[:0], list[int]()
        for status, counts in zip(self._statuses, seen, strict=True):
            verdicts = {status.judge(value) for value in counts if value}
            if max([*verdicts, status.blank if counts[None] else 0]) >= Verdict.NOT_PURCHASE:
                # With no order numbers, a column that only ever marks failures says nothing by a blank.
                if counts[None] and status.first_line and (len(self._order) == 1 or Verdict.PURCHASE in verdicts):
                    further.append(len(marking))
                marking.append(status)
        self._statuses = marking
        if self._refund is not None:
            further += [len(marking)] * (len(self._order) == 1)
        elif not marking:
            return table
        if further or (table.parts and len(self._order) == 1):
            self._collect(table, further)
        return _Screened(table, self, reading)

    def _tell(self, seen: list[Counter[str | None]], reading: Reading) -> None:
        for (name, column, values), counts in zip(self._given, seen, strict=False):
            if values and not any((_folded(value) or None) in counts for value in values):
                held = columns.listing(self._sample.text(column).drop_null().unique()[:8].to_pylist())
                reading.caution(f"data.{name} names {values[0]!r}, which {self._names[column]!r} lacks. It has {held}.")
        for status, counts in list(zip(self._statuses, seen, strict=True))[len(self._given) :]:
            name = self._names[status.column]
            verdicts = {value: status.judge(value) for value in sorted(filter(None, counts)) if value != name}
            dropped = {_folded(v) for _, column, values in self._given if column == status.column for v in values}
            doubts = (Verdict.DOUBTFUL, Verdict.UNKNOWN)[: len(verdicts)]  # a lone unknown value marks nothing
            if kept := [v for v, verdict in verdicts.items() if verdict in doubts and _folded(v) not in dropped]:
                rows = sum(counts[value] for value in kept)
                reading.caution(
                    f"Kept {rows:,} row{'s' * (rows > 1)} whose {name!r} is {columns.listing(kept[:6])}. To leave "
                    f"out what is no purchase, set data.drop={name}:VALUE."
                )
            if out := [value for value, verdict in verdicts.items() if verdict >= Verdict.NOT_PURCHASE]:
                marks = "is filled" if len(out) > 6 else f"is {columns.listing(out)}"
                reading.note(f"A row is no purchase if its {name!r} {marks}. To keep it, set data.rules_off=status.")

    def _collect(self, table: Table, further: list[int]) -> None:
        """Note the verdicts that hold for an order's further lines, and for its copy in an older export."""
        orders: dict[int, list[Keyed]] = {check: [] for check in further}
        copies: list[Keyed] = []
        for arrays in table.batches(self.needed):
            cells = dict(zip(self.needed, arrays, strict=True))
            own = self._own_verdicts(cells)
            for check, found in orders.items():
                said = (own[check] != _BLANK) & (own[check] != self._blank(check))
                found.append((_key(cells, self._order, said), own[check][said]))
            if table.parts and len(self._order) == 1:  # a cancelled order stays so, but a failed one may get paid
                final = np.isin(worst := np.max(own, axis=0), (Verdict.CANCELLED, Verdict.REFUNDED))
                copies.append((_key(cells, self._row, final), worst[final]))
        self._inherited = {check: _joined(found) for check, found in orders.items() if found}
        self._copies = _joined(copies) if copies else None

    def _blank(self, check: int) -> int:
        return _code(self._statuses[check].blank) if check < len(self._statuses) else 0

    def _own_verdicts(self, cells: Cells) -> list[np.ndarray]:
        """For each status and then for the refund column: what rejects each row, 0 for nothing, or `_BLANK`."""
        found = []
        for status in self._statuses:
            values = _narrowed(status, cells[status.column]).dictionary_encode(null_encoding="encode")
            verdicts = [_code(status.judge(v)) if v else _BLANK for v in as_text(values.dictionary).to_pylist()]
            own = np.array(verdicts, np.int8)[values.indices]
            if self._amount is not None and (refunds := np.flatnonzero(own == Verdict.REFUNDED)).size:
                negative = matches(as_text(cells[self._amount].take(refunds)), r"\D*[-(\x{2212}].*|.*-")
                own[refunds[np.asarray(negative.fill_null(False))]] = 0  # these are netted against their orders
            found.append(own)
        if self._refund is not None and self._amount is not None:
            found.append(self._refunded(cells[self._refund], cells[self._amount]))
        return found

    def _refunded(self, refunds: pa.Array, amounts: pa.Array) -> np.ndarray:
        text = as_text(refunds)
        own = np.where(text.is_null(), _BLANK, 0).astype(np.int8)
        some = np.flatnonzero(pc.match_substring_regex(text, "[1-9]").fill_null(False))
        for mark in (self._decimal,) if self._decimal else ("point", "comma"):
            try:
                refund, amount = (np.asarray(Numbers(mark, "").read(cells.take(some))) for cells in (refunds, amounts))
            except BadCell:
                continue
            own[some[abs(abs(refund) - amount) < 0.005]] = Verdict.REFUNDED
            break
        return own

    def verdicts(self, cells: Cells) -> np.ndarray:
        """What rejects each row, or 0."""
        checks = self._own_verdicts(cells)
        for check, own in enumerate(checks):
            blank, default = own == _BLANK, self._blank(check)
            inherited = self._inherited.get(check)
            own[blank] = _look_up(_key(cells, self._order, blank), inherited, default) if inherited else default
        worst = np.max(checks, axis=0)
        if self._copies:
            worst[worst == 0] = _look_up(_key(cells, self._row, worst == 0), self._copies, 0)
        return worst


class _Screened(View):
    """Each whole pass leaves its counts in the reading, in place of those of the pass before."""

    def __init__(self, table: Table, screen: Screen, reading: Reading) -> None:
        super().__init__(table)
        self._screen, self._reading, self._counts = screen, reading, Counter[str]()

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        wanted, counts = list({*columns, *self._screen.needed}), Counter[str]()
        for arrays in self._table.batches(wanted, limit):
            cells = dict(zip(wanted, arrays, strict=True))
            verdicts = self._screen.verdicts(cells)
            for verdict, rows in zip(*np.unique(verdicts[verdicts > 0], return_counts=True), strict=True):
                counts.update({Verdict(verdict).name.lower(): int(rows), "rows": int(rows)})
            kept = pa.array(verdicts == 0)
            yield [cells[column].filter(kept) if kept.false_count else cells[column] for column in columns]
        self._reading.counts.subtract(self._counts)
        self._reading.counts.update(counts)
        self._counts = counts


def _filter(sample: Sample, order: int | None, name: str, column: int, values: Sequence[str]) -> Status:
    wanted = set(map(_folded, values))

    def judge(cell: str) -> Verdict:
        return Verdict.PURCHASE if (_folded(cell) in wanted) == (name == "keep") else Verdict.FILTERED

    first_line = False
    if order is not None and "" not in wanted:
        orders = sample.labels(order)[sample.labels(order, column) >= 0]
        first_line = np.unique(orders).size >= 0.95 * orders.size
    return Status(column, judge, judge(""), only=pa.array(wanted, pa.string()), first_line=first_line)


def _narrowed(status: Status, cells: pa.Array) -> pa.Array:
    """With one stand-in for all the values that a filter does not name, of which there may be millions."""
    if status.only is None:
        return cells
    text = pc.replace_substring_regex(pc.utf8_lower(as_text(cells)), r"\.0$", "")
    return pc.if_else(pc.or_(pc.is_in(text, status.only), text.is_null()), text, "\0")


def _code(verdict: Verdict) -> int:
    return verdict if verdict >= Verdict.NOT_PURCHASE else 0


def _folded(value: str) -> str:
    return value.lower().removesuffix(".0")


def _key(cells: Cells, wanted: Sequence[int], rows: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(*(as_text(cells[column].filter(rows)) for column in wanted), "\0")


def _joined(found: list[Keyed]) -> Keyed:
    return pa.concat_arrays([keys for keys, _ in found]), np.concatenate([verdicts for _, verdicts in found])


def _look_up(keys: pa.Array, among: Keyed, default: int) -> np.ndarray:
    return np.append(among[1], default)[pc.index_in(keys, among[0], skip_nulls=True).fill_null(-1)]
