"""The history store: Parquet with a row a customer, read a block at a time. See docs/scaling.md."""

import dataclasses
import os
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from wtyd.data.reader.cells import is_number, plain
from wtyd.data.reader.dates import microseconds
from wtyd.data.reader.parquet import data_files, open_parquet
from wtyd.data.reader.sources import existing_path
from wtyd.data.settings import DAY
from wtyd.data.store.check import check_store, plain_ids
from wtyd.data.store.layout import BLOCK_CUSTOMERS, RESERVED, Outline, is_store, read_metadata
from wtyd.errors import WtydError


@dataclasses.dataclass(frozen=True)
class Block:
    """The histories of n customers, end to end. The arrays may be read-only."""

    ids: pa.Array | None  # [n], int64 or string
    offsets: np.ndarray  # int64 [n + 1], from 0
    times: np.ndarray  # float64 days since 1970, strictly increasing within a customer
    amounts: np.ndarray | None  # float64 like `times`; NaN is unknown
    covariates: pa.Table  # n rows of float64 and string columns


class Store:
    """A checked store. It holds no open file, so it can be pickled to workers and other ranks."""

    def __init__(self, path: str | os.PathLike[str], resolution: int = 1, outline: Outline | None = None) -> None:
        """Times are read floored to `resolution` microseconds. A writer's `outline` saves the check."""
        self.path = existing_path(path).absolute()
        if not is_store(self.path):
            raise WtydError(f"{path} is not a history store. Make one from it with `wtyd prepare`.")
        file = data_files(self.path)[0]
        metadata = read_metadata(file)
        outline = outline or check_store(self.path)
        with open_parquet(file) as parquet:
            schema = parquet.schema_arrow

        self.resolution: int = metadata.get("resolution", 1)
        aligned = self.resolution % resolution == 0 or (DAY % resolution == 0 and not outline.has_time_of_day)
        self._floor = 1 if aligned or resolution < self.resolution else resolution
        self.outline = outline
        self.block_count = len(outline.blocks)
        self.customers = sum(stop - start for _, start, stop in outline.blocks)
        self.first_time = outline.first // self._floor * self._floor / DAY
        self.last_time = outline.last // self._floor * self._floor / DAY
        self.has_time_of_day = outline.has_time_of_day and self._floor != DAY
        self.has_amounts = "amounts" in schema.names
        self.covariates = tuple(field.name for field in schema if _is_covariate(field))
        self.time_unit_days: float | None = metadata.get("time_unit_days")
        self.reading: dict[str, Any] = metadata.get("reading", {"customers": self.customers})
        self.choices: dict[str, Any] = self.reading.get("choices", {})
        self.notes: list[str] = metadata.get("notes", [f"Read a store of {self.customers:,} customers."])
        self.warnings: list[str] = metadata.get("warnings", [])
        self.reused = False
        self.observed_until: str | None = metadata.get("observed_until")
        self.purchases, self.arrivals = outline.purchases, outline.arrivals

    def warn(self, sentence: str) -> None:
        self.notes, self.warnings = [*self.notes, sentence], [*self.warnings, sentence]

    def end_before_strays(self) -> None:
        """For a store that was written without this check. It stays whole, but its strays do not move its end."""
        if strays := self.purchases.strays():
            self.warn(strays.sentence(self.time_unit_days))
            if strays.certain:
                self.last_time = strays.before + (1 - 1 / DAY) * self.has_time_of_day

    def block(self, index: int, *, ids: bool = True) -> Block:
        name, start, stop = self.outline.blocks[index]
        columns = ["dates", *["customer_id"] * ids, *["amounts"] * self.has_amounts, *self.covariates]
        with open_parquet(self.path / name) as parquet:
            rows = _read_rows(parquet, start, stop, columns)
        offsets = np.append(0, pc.list_value_length(rows["dates"]).to_numpy().cumsum(dtype=np.int64))
        times = microseconds(rows["dates"].flatten()).to_numpy()
        amounts = np.asarray(_floats(rows["amounts"].flatten())) if self.has_amounts else None
        if self._floor > 1:
            offsets, times, amounts = _merged(offsets, times // self._floor * self._floor, amounts)
        covariates = pa.table({"dates": rows["dates"]} | {name: _coded(rows[name]) for name in self.covariates})
        return Block(
            plain_ids(rows["customer_id"]) if ids else None,
            offsets,
            times / DAY,
            amounts,
            covariates.drop_columns("dates"),  # which gives it n rows even with no columns
        )


def _is_covariate(field: pa.Field) -> bool:
    usable = not pa.types.is_nested(field.type) and "binary" not in str(field.type)
    return usable and field.name not in RESERVED and not field.name.startswith("__index_level_")


def _read_rows(parquet: pq.ParquetFile, start: int, stop: int, columns: list[str]) -> pa.RecordBatch:
    """Rows [start, stop), holding little else in memory however large the row groups are."""
    sizes = np.array([parquet.metadata.row_group(group).num_rows for group in range(parquet.num_row_groups)])
    ends = sizes.cumsum()
    groups = np.flatnonzero((ends > start) & (ends - sizes < stop))
    position = ends[groups[0]] - sizes[groups[0]]
    pieces = []
    for batch in parquet.iter_batches(min(BLOCK_CUSTOMERS, stop - start + 4096), groups.tolist(), columns):
        if position + batch.num_rows > start:
            pieces.append(batch[max(0, start - position) : stop - position])
        position += batch.num_rows
        if position >= stop:
            break
    return pieces[0] if len(pieces) == 1 else pa.concat_batches(pieces)


def _floats(cells: pa.Array) -> pa.Array:
    return (cells.cast(pa.string()) if pa.types.is_decimal(cells.type) else cells).cast(pa.float64(), safe=False)


def _coded(cells: pa.Array) -> pa.Array:
    cells = plain(cells)
    return _floats(cells) if is_number(cells.type) else cells.cast(pa.string())


def _merged(
    offsets: np.ndarray, times: np.ndarray, amounts: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """With each customer's equal times as one purchase."""
    new = np.append(True, times[1:] != times[:-1])
    new[offsets[:-1]] = True
    if amounts is not None:
        purchase = new.cumsum() - 1
        known = np.bincount(purchase, amounts >= 0) > 0
        amounts = np.where(known, np.bincount(purchase, np.fmax(amounts, 0)), np.nan)
    return np.append(0, new.cumsum())[offsets], times[new], amounts
