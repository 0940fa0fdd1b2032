"""What calendars and plans share: they are small, typed by hand, and read whole."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from wtyd.data.reader.cells import as_text
from wtyd.data.reader.columns import consists_of, listing, mentions, simplify
from wtyd.data.reader.sources import as_source, open_table
from wtyd.data.reader.table import IsHeader
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.errors import WtydError
from wtyd.passwords import is_url
from wtyd.scratch import scratch_folder

MOST_COLUMNS = 200

START = r"start(s|ing|date)?|from|begin(s|ning)?|first|commencing"
END = r"end(s|ing|date)?|to|until|till|through|thru|finish(es)?|stop|last"
_OF_A_SPAN = r"date|day|on|at|dt|time|of|event|promo\w*|campaign|sale|valid|period|week|month|quarter|year"


def read_whole(source: Any, what: str, is_header: IsHeader) -> tuple[str, dict[str, pa.Array]]:
    """The table's name and columns. Rows and unnamed columns that are empty are left out."""

    def is_narrow_header(row: Sequence[str]) -> bool:  # a very wide table is refused without a look at its cells
        return len(row) <= MOST_COLUMNS and sum(map(len, row)) <= 100 * MOST_COLUMNS and is_header(row)

    if is_url(source):
        raise WtydError(f"The {what} cannot be a database. Give it as a file or a DataFrame.")
    with scratch_folder() as scratch:
        try:
            table = open_table(as_source(source), Path(scratch, what), LogSettings(), is_narrow_header, Reading())
            if len(table.columns) > MOST_COLUMNS:
                raise WtydError(f"It has {len(table.columns):,} columns, over {MOST_COLUMNS}. Remove the spare ones.")
            batches = list(table.batches(range(len(table.columns))))
        except WtydError as error:
            raise WtydError(f"Cannot read the {what}. {error}") from None
    arrays = [pa.concat_arrays(parts) for parts in zip(*batches, strict=True)]
    arrays = arrays or [pa.nulls(0, pa.string())] * len(table.columns)
    filled = np.array([np.asarray(as_text(cells).is_valid()) for cells in arrays])
    used = [(name, cells) for name, cells, own in zip(table.columns, arrays, filled, strict=True) if name or own.any()]
    if len({simplify(name) for name, _ in used}) < len(used):
        raise WtydError(f"The {what} has two columns of one name, among {listing(table.columns)}. Rename one.")
    return table.name, {name: cells.filter(filled.any(axis=0)) for name, cells in used}


def edge_column(names: Sequence[str], edge: str) -> str | None:
    """The column whose name says that it is the START or the END of a span, such as `end_date` or `Last day`."""
    return next((name for name in names if mentions(name, edge) and consists_of(name, f"{edge}|{_OF_A_SPAN}")), None)
