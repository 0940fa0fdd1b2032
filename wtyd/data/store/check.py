"""Checking a store against docs/scaling.md, since a warehouse or Spark job may have written it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import is_number, plain
from wtyd.data.reader.dates import microseconds
from wtyd.data.reader.parquet import data_files, open_parquet
from wtyd.data.settings import DAY
from wtyd.data.store.layout import BLOCK_CUSTOMERS, RESERVED, Outline, block_size, is_list
from wtyd.data.store.partition import by_customer
from wtyd.errors import WtydError

_EARLIEST, _LATEST = -2_900_000 * DAY, 2_900_000 * DAY  # placeholders such as 9999-12-31 lie beyond


def plain_ids(ids: pa.Array) -> pa.Array:
    ids = plain(ids)
    return ids.cast(pa.int64()) if is_number(ids.type) else ids


def check_store(path: Path) -> Outline:
    files = data_files(path)
    kinds = [_check_schema(file) for file in files]
    for file, own in zip(files, kinds, strict=True):
        if own != kinds[0]:
            raise WtydError(f"{file} and {files[0].name} differ in columns or types. Write one schema.")
    outline = Outline()
    ids = (batch for file in files for batch in _check_rows(file, str(file.relative_to(path)), outline))
    for part in by_customer(ids):
        ordered = part[0].sort() if pa.types.is_string(part[0].type) else pa.array(np.sort(part[0]))
        _refuse(path, ordered[1:], pc.equal(ordered[1:], ordered[:-1]), "two rows. Write one row a customer.")
    if not outline.blocks:
        raise WtydError(f"The store {path} has no customers. Write it again from a log with orders.")
    return outline


def _check_schema(file: Path) -> dict[str, object]:
    """What must agree between the files of a folder."""
    with open_parquet(file) as parquet:
        schema = parquet.schema_arrow
    types = dict(zip(schema.names, schema.types, strict=True))
    if len(types) < len(schema):
        raise WtydError(f"The store {file} has two columns of one name. Rename one.")
    ids, dates, amounts = (types.get(name) for name in RESERVED)
    ids = ids and plain(pa.nulls(0, ids)).type
    rules = {
        "customer_id, of integers or text": ids is not None and (is_number(ids) or ids == pa.string()),
        "dates, a list of dates or timestamps": dates is not None
        and is_list(dates)
        and (pa.types.is_date(dates.value_type) or pa.types.is_timestamp(dates.value_type)),
        "amounts to be a list of numbers": amounts is None or (is_list(amounts) and is_number(amounts.value_type)),
    }
    for need, met in rules.items():
        if not met:
            raise WtydError(f"The store {file} needs the column {need}. Write it with that schema.")
    return {name: is_number(kind) for name, kind in types.items()}


def _check_rows(file: Path, name: str, outline: Outline) -> Iterator[pa.RecordBatch]:
    """Check each history, outline the file, and yield its ids."""
    waiting = np.empty(0, np.int64)  # the lengths of histories that are not yet in a block
    with open_parquet(file) as parquet:
        for batch in parquet.iter_batches(1 << 15, columns=list(RESERVED)):
            try:
                ids = plain_ids(batch["customer_id"])
            except pa.ArrowInvalid:
                raise WtydError(f"The store {file} has ids that are not 64-bit integers. Write text.") from None
            if ids.null_count:
                raise WtydError(f"The store {file} has a null customer_id. Leave those rows out.")
            waiting = np.append(waiting, _check_histories(file, ids, batch, outline))
            while waiting.size > BLOCK_CUSTOMERS:
                outline.add_block(name, size := block_size(waiting))
                waiting = waiting[size:]
            yield pa.record_batch({"customer_id": ids})
    while waiting.size:
        outline.add_block(name, size := block_size(waiting))
        waiting = waiting[size:]


def _check_histories(file: Path, ids: pa.Array, batch: pa.RecordBatch, outline: Outline) -> np.ndarray:
    lengths = pc.list_value_length(batch["dates"]).fill_null(0).to_numpy()
    _refuse(file, ids, lengths == 0, "no dates. Leave out customers without purchases.")

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            _refuse(file, ids, np.logical_or.reduceat(wrong, lengths.cumsum() - lengths), problem)

    dates = batch["dates"].flatten()
    refuse(np.asarray(dates.is_null()), "a null date. Leave those orders out.")
    times = microseconds(dates).to_numpy()
    refuse((times <= _EARLIEST) | (times >= _LATEST), "a placeholder for a date. Leave those orders out.")
    backward = np.append(False, np.diff(times / DAY) <= 0)
    backward[lengths.cumsum() - lengths] = False
    refuse(backward, "dates that repeat or are out of order. Sort each list, and merge equal dates.")
    if "amounts" in batch.schema.names:
        sizes = pc.list_value_length(batch["amounts"]).fill_null(0).to_numpy()
        _refuse(file, ids, sizes != lengths, "not one amount for each date. Write null for an unknown one.")
        amounts = np.asarray(batch["amounts"].flatten().cast(pa.float64(), safe=False))
        refuse((amounts < 0) | np.isinf(amounts), "a negative or infinite amount. Net or leave out refunds.")
    outline.see(times, lengths)
    return lengths


def _refuse(path: Path, ids: pa.Array, wrong: np.ndarray | pa.Array, problem: str) -> None:
    if np.asarray(wrong).any():
        raise WtydError(f"In the store {path}, customer {ids.filter(wrong)[0].as_py()!r} has {problem}")
