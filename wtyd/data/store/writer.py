"""Writing histories to a store, a block to a row group."""

import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from wtyd.data.store.layout import FORMAT_VERSION, METADATA_KEY, RESERVED, Outline, block_size


def write_store(
    first: pa.Table, rest: Iterable[pa.Table], path: Path, describe: Callable[[Outline], dict[str, Any]]
) -> Outline:
    """`describe` gives the metadata, which is complete only once the histories have all been read."""
    outline = Outline()
    repeating = ["dates.list.element", *(name for name in first.column_names if name not in RESERVED)]
    with (
        path.open("wb") as file,
        pq.ParquetWriter(
            file,
            first.schema,
            use_dictionary=repeating,
            compression="none",
            write_statistics=False,
            write_page_checksum=True,
            write_batch_size=1 << 14,
        ) as writer,
    ):
        for block in _blocks(first, rest):
            writer.write_table(block, row_group_size=block.num_rows)
            dates = block["dates"].chunk(0)
            outline.see(dates.flatten().cast(pa.int64()).to_numpy(), dates.value_lengths().to_numpy())
            outline.add_block(".", block.num_rows)
        writer.add_key_value_metadata({METADATA_KEY: json.dumps({"version": FORMAT_VERSION} | describe(outline))})
    return outline


def _blocks(held: pa.Table, rest: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Blocks that depend on the histories alone, however they arrived."""
    tables = iter(rest)
    while held.num_rows:
        size = block_size(pc.list_value_length(held["dates"]).to_numpy())
        if size == held.num_rows and (more := next(tables, None)) is not None:
            held = pa.concat_tables([held, more])
        else:
            yield held.slice(0, size).combine_chunks()
            held = held.slice(size)
