"""Running converters over a table: once to survey it, once to convert it."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import BadCell, Converter, is_text
from wtyd.data.reader.table import PART, Table
from wtyd.errors import WtydError

Batch = dict[str, pa.Array]


@dataclasses.dataclass(frozen=True)
class Field:
    column: int
    converter: Converter
    required: str | None = None  # the rule under which a row that leaves it blank is left out


def survey(table: Table, fields: Mapping[str, Field]) -> None:
    for batch in _usable(table, fields, Counter()):
        for key, field in fields.items():
            _located(field.converter.survey, batch[key], table, field.column)
        if table.uniform and all(_speaks_for_itself(key, cells.type) for key, cells in batch.items()):
            return


def convert(table: Table, fields: Mapping[str, Field], counts: Counter[str]) -> Iterator[Batch]:
    for batch in _usable(table, fields, counts):
        yield {key: _located(f.converter.convert, batch[key], table, f.column) for key, f in fields.items()}


def _speaks_for_itself(key: str, kind: pa.DataType) -> bool:
    """Whether the type tells all that a survey could."""
    if key == "customer":
        return bool(pa.types.is_signed_integer(kind))
    return bool(pa.types.is_temporal(kind) or (key != "date" and not pa.types.is_string(kind)))


def _usable(table: Table, fields: Mapping[str, Field], counts: Counter[str]) -> Iterator[Batch]:
    """The rows that have their required cells, so that a footer has no say in how a column is read."""
    required = {key: field.required for key, field in fields.items() if field.required}
    for arrays in table.batches([field.column for field in fields.values()]):
        batch = pa.record_batch(arrays, names=list(fields))
        counts["rows"] += batch.num_rows
        for key, rule in required.items():
            if (blank := _is_blank(batch[key])).true_count:
                partial = batch.filter(blank)
                for name in (name for name, field in fields.items() if field.column != PART):
                    partial = partial.filter(_is_blank(partial[name]))
                counts.update({"blank_rows": partial.num_rows, rule: blank.true_count - partial.num_rows})
                batch = batch.filter(pc.invert(blank))
        if not table.typed and all(is_text(batch[key]) for key in required):
            named = (pc.equal(batch[key], table.columns[fields[key].column]) for key in required)
            if (header := functools.reduce(pc.and_, named)).true_count and not table.columns[0].isdecimal():
                counts["repeated_headers"] += header.true_count
                batch = batch.filter(pc.invert(header))
        if batch.num_rows:
            yield dict(zip(fields, batch.columns, strict=True))


def _is_blank(cells: pa.Array) -> pa.Array:
    if not is_text(cells):
        return cells.is_null()
    return pc.or_(pc.equal(cells, ""), pc.utf8_is_space(cells)).fill_null(True)


def _located(step: Callable[[pa.Array], pa.Array], cells: pa.Array, table: Table, column: int) -> pa.Array:
    try:
        return step(cells)
    except BadCell as bad:
        place = f"In {table.name}, {table.locate(column, bad.value)}, column {table.columns[column][:60]!r}"
        raise WtydError(f"{place}: {str(bad.value)[:60]!r} {bad.problem}") from None
