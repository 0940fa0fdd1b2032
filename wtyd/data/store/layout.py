"""The store on disk: its names, its metadata and the size of its blocks. See docs/scaling.md."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from wtyd.data.census import DayCensus
from wtyd.data.reader.parquet import data_files, is_parquet, open_parquet
from wtyd.data.settings import DAY
from wtyd.data.sql.database import Database
from wtyd.errors import WtydError

FORMAT_VERSION = 1
METADATA_KEY = "wtyd"
RESERVED = ("customer_id", "dates", "amounts")
BLOCK_CUSTOMERS = 1 << 17
BLOCK_PURCHASES = 1_000_000


@dataclasses.dataclass
class Outline:
    """What a pass over the whole store tells, gathered while writing it or while checking it."""

    blocks: list[tuple[str, int, int]] = dataclasses.field(default_factory=list)  # file in a folder, rows
    first: int = 2**63  # microseconds since 1970
    last: int = -(2**63)
    has_time_of_day: bool = False
    purchases: DayCensus = dataclasses.field(default_factory=DayCensus)
    arrivals: DayCensus = dataclasses.field(default_factory=DayCensus)  # first purchases

    def see(self, times: np.ndarray, lengths: np.ndarray) -> None:
        self.purchases.add(days := times // DAY)
        self.arrivals.add(days[lengths.cumsum() - lengths])
        self.first, self.last = min(self.first, int(times.min())), max(self.last, int(times.max()))
        self.has_time_of_day = self.has_time_of_day or bool((days * DAY != times).any())

    def absorb(self, other: "Outline") -> None:
        """Count in the customers of another store, without its blocks."""
        self.purchases.absorb(other.purchases)
        self.arrivals.absorb(other.arrivals)
        self.first, self.last = min(self.first, other.first), max(self.last, other.last)
        self.has_time_of_day = self.has_time_of_day or other.has_time_of_day

    def add_block(self, file: str, customers: int) -> None:
        start = self.blocks[-1][2] if self.blocks and self.blocks[-1][0] == file else 0
        self.blocks.append((file, start, start + customers))


def block_size(lengths: np.ndarray) -> int:
    """How many of the next customers, with these numbers of purchases, make a block."""
    return max(1, int(np.searchsorted(lengths[:BLOCK_CUSTOMERS].cumsum(), BLOCK_PURCHASES, side="right")))


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def is_store(source: Any) -> bool:
    """Whether a path, DataFrame or Arrow table has a list of dates in each row, as no order log does."""
    if isinstance(source, Path):
        files = data_files(source)
        if not files or not is_parquet(files[0]):
            return False
        with open_parquet(files[0]) as parquet:
            schema, marked = parquet.schema_arrow, METADATA_KEY.encode() in (parquet.metadata.metadata or {})
        return marked or any(field.name == "dates" and is_list(field.type) for field in schema)
    if isinstance(source, tuple | Database):
        return False
    if isinstance(source, pa.Table):
        return is_list(source["dates"].type) if source.column_names.count("dates") == 1 else False
    return "dates" in list(source.columns) and isinstance(next(iter(source["dates"]), None), list | np.ndarray)


def read_metadata(file: Path) -> dict[str, Any]:
    """What WTYD recorded in a store that it wrote; nothing for any other Parquet file."""
    with open_parquet(file) as parquet:
        raw = (parquet.metadata.metadata or {}).get(METADATA_KEY.encode())
    if raw is None:
        return {}
    try:
        metadata = dict(json.loads(raw))
        newer = metadata["version"] > FORMAT_VERSION
    except (ValueError, TypeError, KeyError):
        raise WtydError(f"The store {file} has damaged metadata. Delete it and prepare it again.") from None
    if newer:
        raise WtydError(
            f"The store {file} has format version {metadata['version']}, and this WTYD reads up to "
            f"{FORMAT_VERSION}. Upgrade WTYD, or delete the store and prepare it again."
        )
    return metadata
