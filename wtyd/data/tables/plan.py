"""The user's own plan of new customers: a table of dates and counts. See docs/input.md."""

import contextlib
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from wtyd.data.reader.cells import BadCell, as_text, is_text
from wtyd.data.reader.columns import consists_of, listing, mentions, words
from wtyd.data.reader.numbers import Numbers
from wtyd.data.reader.parquet import is_parquet
from wtyd.data.reader.table import from_objects
from wtyd.data.tables.small import END, START, edge_column, read_whole
from wtyd.data.window import Window
from wtyd.durations import YEAR
from wtyd.errors import WtydError

Plan: TypeAlias = pd.DataFrame | pd.Series | pa.Table | Mapping[Any, Any] | str | os.PathLike[str]

SLACK = 3  # days that a plan may leave uncovered at each end: `1mo` is that much longer than February
MOST = 1e10
_SHAPE = "Give a column of dates or months and one named new_customers, with rows such as 2025-01,300."
_PERIOD = re.compile(r"\d{4}(-?Q[1-4]|-\d\d|-?\d\d-?\d\d)?", re.IGNORECASE)
_DATE_NAMES = ("date", "day", "week", "month", "quarter", "year", "period")
_COUNT = r"new|n|count|number|num|(customer|client|user|buyer|member|donor|subscriber|signup|acquisition|newcomer)s?"
_OF_A_FORECAST = r"days|(total_|new_)?(purchases|revenue|customers)(_low|_high)?"  # whose own rows may be the plan


@dataclass(frozen=True)
class Acquisitions:
    """Running totals of new customers at `days` after the cutoff."""

    days: np.ndarray  # [F]
    expected: np.ndarray  # [F]
    draws: np.ndarray | None = None  # [D, F] of the expectation; None where the numbers are given, not forecast
    warnings: tuple[str, ...] = ()

    def between(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The customers expected between `edges` [K + 1], and draws [D, K] of the number that come."""
        if self.draws is None:
            expected = np.diff(np.interp(edges, self.days, self.expected))
            return expected, expected[None]
        years = np.ceil((edges - self.days[-1]).clip(min=0) / YEAR)  # beyond the last day

        def added(totals: np.ndarray) -> np.ndarray:
            at = np.interp(np.append(edges - years * YEAR, self.days[-1] - YEAR), self.days, totals)
            return np.diff(at[:-1] + years * (totals[-1] - at[-1]))

        means = np.clip([added(draw) for draw in self.draws], 0, 1e15)
        return added(self.expected), np.random.default_rng(0).poisson(means)


def read_plan(plan: Plan, window: Window, horizon: float) -> Acquisitions:
    """Each row's customers arrive evenly over its period."""
    table = _table(plan)
    dated, ended, counted, warnings = _columns(table)
    counts = _counts(table[counted], table[dated])
    spans = np.array([_span(cell, window) for cell in table[dated]])  # [rows, 2] days since 1970
    if ended and ended != dated:
        spans[:, 1] = [_span(cell, window)[1] for cell in table[ended]]
    order = spans[:, 0].argsort(kind="stable")
    (starts, ends), counts = spans[order].T, counts[order]
    today = window.cutoff if window.time_unit_days else math.floor(window.cutoff) + 1
    if ended in (None, dated) and (ends - starts <= 1).all():  # single dates only mark periods off
        month_ends = not window.time_unit_days and pd.DatetimeIndex(window.dates(starts)).is_month_end.all()
        starts, ends = _ending(ends, today) if ended or month_ends else _starting(starts)
    _check(starts, ends, today, horizon, window)

    edges, totals = np.column_stack([starts, ends]).ravel(), np.repeat(np.append(0, counts.cumsum()), 2)[1:-1]
    return Acquisitions(edges - today, totals, warnings=tuple(warnings))


def _columns(table: pd.DataFrame) -> tuple[str, str | None, str, list[str]]:
    """The columns of dates, of last days and of counts, and warnings that name the others."""
    names = list(table)
    ended = edge_column(names, END)
    usual = [edge_column(names, START), *(name for name in _DATE_NAMES if name in names), ended, *names]
    dated = next(filter(None, usual), "")
    others = [name for name in names if name not in (dated, ended)]
    counts = [name for name in others if name == "new_customers"] or [name for name in others if _is_count(name)]
    if len(counts := counts or others) != 1 or table.empty:
        raise WtydError(f"The plan has {len(table)} rows and the columns {', '.join(names) or 'none'}. {_SHAPE}")
    warnings = []
    if not _is_count(counts[0]):
        warnings.append(f"Took the plan's {counts[0]!r} for its number of new customers. If so, name it new_customers.")
    ignored = [name for name in others if name != counts[0] and not re.fullmatch(_OF_A_FORECAST, name)]
    for name in [] if ended else ignored:
        if table[name].astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
            raise WtydError(
                f"The plan's column {name!r} holds dates, and is not understood. If they are the periods' last "
                "days, name it end; if not, remove it."
            )
    if ignored:
        warnings.append(f"Ignored {listing(ignored)} in the plan. Only its dates and {counts[0]!r} are read.")
    return dated, ended, counts[0], warnings


def _is_count(name: str) -> bool:
    return consists_of(name, f"{_COUNT}|of|planned|expected|target") and mentions(name, _COUNT)


def _counts(cells: pd.Series, dates: pd.Series) -> np.ndarray:
    def refuse(row: int, fix: str = "Give a number, 0 or more.") -> NoReturn:
        found = "nothing" if pd.isna(cells.iloc[row]) else cells.iloc[row]
        raise WtydError(f"The plan has {found} as {cells.name} for {dates.iloc[row]}. {fix}")

    written = from_objects(cells.tolist())
    try:
        counts = np.asarray(Numbers(None, "").read(written))
    except BadCell as bad:
        row = written.to_pylist().index(bad.value)
        if "decimal" in bad.problem:
            refuse(row, "That could hold thousands or decimals. Write whole numbers with no separator, such as 1200.")
        refuse(row)
    if (wrong := ~((counts >= 0) & (counts <= MOST))).any():
        refuse(int(wrong.argmax()))
    return counts


def _table(plan: Plan) -> pd.DataFrame:
    if isinstance(plan, Mapping):  # of columns, or of dates to counts
        plan = pd.DataFrame(plan) if "new_customers" in plan else pd.Series(plan)
    if isinstance(plan, pd.Series):
        plan = plan.rename_axis("date").to_frame("new_customers")
    elif isinstance(plan, pa.Table):
        plan = plan.to_pandas()
    elif isinstance(plan, str | os.PathLike):
        plan = _read(Path(plan))
    if not isinstance(plan, pd.DataFrame):
        raise WtydError(f"new_customers={plan!r} is not a plan. Give True to forecast them, or a table or its path.")
    dated_index = plan.index.name or not plan.index.equals(pd.RangeIndex(len(plan)))
    table = plan.reset_index() if plan.shape[1] == 1 and dated_index else plan
    table = table.rename(columns=lambda name: "_".join(words(str(name)))).dropna(how="all")
    if table.columns.has_duplicates:
        raise WtydError(f"The plan has two columns of one name. {_SHAPE}")
    return table


def _read(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise WtydError(f"There is no plan at {path}. Check the path, or give none to forecast new customers.")
    if is_parquet(path):
        try:
            return pd.read_parquet(path)  # with the index and the periods that pandas may have saved
        except (pa.ArrowException, OSError):
            raise WtydError(f"Cannot read the plan {path} as Parquet. Write it again, or as CSV.") from None

    def is_header(names: Sequence[str]) -> bool:
        return len(names) > 1 and any(map(_is_count, names))

    columns = read_whole(path, "plan", is_header)[1]
    return pa.table({name: as_text(cells) if is_text(cells) else cells for name, cells in columns.items()}).to_pandas()


def _span(cell: Any, window: Window) -> tuple[float, float]:
    """When a day, month, quarter or year starts and ends; a plain number is a moment."""
    with contextlib.suppress(ValueError):
        if window.time_unit_days:
            if math.isfinite(time := float(str(cell)) * window.time_unit_days):
                return time, time
        elif isinstance(cell, pd.Period) or _PERIOD.fullmatch(cell := re.sub(r"[ T]00:00.*", "", str(cell).strip())):
            return pd.Period(cell).asfreq("D", "start").ordinal, pd.Period(cell).asfreq("D", "end").ordinal + 1
    fix = "a plain number, as the log's dates are" if window.time_unit_days else "2025-01-31, 2025-01, 2025Q1 or 2025"
    raise WtydError(f"The plan has {cell} for a date. Write it as {fix}.")


def _starting(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each period lasts until the next, and the last as long as the one before: in months, if they go by months."""
    if len(starts) < 2:
        raise WtydError("A plan of one date does not say how long it lasts. Add an `end` column, or write 2025-01.")
    days = starts[-2:].astype(np.int64).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    by_months = (months == days).all()
    end = (months[1] + np.diff(months)[0]).astype("datetime64[D]").astype(float) if by_months else starts[-2:] @ [-1, 2]
    return starts, np.append(starts[1:], end)


def _ending(ends: np.ndarray, today: float) -> tuple[np.ndarray, np.ndarray]:
    """As in a forecast's own rows, the first period to come starts at the cutoff, unless the others are far shorter."""
    longest = np.diff(ends).max() if len(ends) > 1 else np.inf
    first = today if 0 < ends[0] - today <= longest + SLACK else ends[0] - min(longest, 1e4)
    return np.append(first, ends[:-1]), ends


def _check(starts: np.ndarray, ends: np.ndarray, today: float, horizon: float, window: Window) -> None:
    def last_day(end: float) -> str:
        return window.show(end - (not window.time_unit_days))

    if (clash := (ends <= starts) | (starts < np.append(-np.inf, ends[:-1]))).any():
        where = window.show(starts[clash.argmax()])
        raise WtydError(f"The plan's periods repeat, overlap or run backwards at {where}. Give each period one row.")
    if (gap := (starts[1:] > ends[:-1] + 1e-6) & (starts[1:] > today) & (ends[:-1] < today + horizon)).any():
        where = last_day(ends[gap.argmax()])
        raise WtydError(f"The plan skips the period after {where}. Add its row, with 0 if no one is to come.")
    if starts[0] > today + SLACK:
        raise WtydError(
            f"The plan starts on {window.show(starts[0])}, but the forecast on {window.show(today)}. "
            "Add a row for the time between."
        )
    if ends[-1] < today + horizon - SLACK:
        shorter = f", or set the horizon to {ends[-1] - today:.0f}d" * bool(ends[-1] >= today + 1)
        raise WtydError(
            f"The plan is too short: it ends on {last_day(ends[-1])}, and the forecast on "
            f"{last_day(today + round(horizon))}. Add rows{shorter}."
        )
