"""Tables of frequency and recency, as lifetimes, pymc-marketing, BTYD and CLVTools make them. See docs/input.md."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from wtyd.data.customers import Customers
from wtyd.data.reader import columns, scan
from wtyd.data.reader.attributes import Attribute
from wtyd.data.reader.ids import Ids
from wtyd.data.reader.numbers import Numbers
from wtyd.data.reader.sources import as_source, open_table
from wtyd.data.reader.table import Table
from wtyd.data.reading import Reading
from wtyd.data.settings import FIRST_AMOUNT, LogSettings
from wtyd.data.store.layout import block_size
from wtyd.data.window import Window
from wtyd.durations import YEAR
from wtyd.errors import WtydError
from wtyd.scratch import scratch_folder

# The usual names for each role, best first, in the form that `simplify` gives.
_USUAL = {
    "frequency": ("frequency", "frequencycal", "x"),
    "recency": ("recency", "recencycal", "tx"),
    "total_time": ("t", "tcal", "totaltime", "periods", "nperiods", "ncal", "n"),
    "weight": ("weights", "weight", "custs"),  # see also `_weight_column`
    "monetary_value": ("monetaryvalue", "monetaryvaluecal", "mx", "zbar", "spending"),
    "repeat_total": ("salesx",),
}
_NEEDED = ("frequency", "recency", "total_time")
_PEOPLE = r"custs?|customers|donors|users|members|buyers|clients|people"
_HOW_MANY = r"n|no|nr|num|number|of|count|counts|cnt|total"
# What lifetimes, pymc-marketing, BTYD and CLVTools write beside the summary, and the index that pandas writes.
_KNOWN_SPARES = r"\w*holdout|test\w*|\w+star|litt|first|sales\w*|datefirst\w*|unnamed\d*|index|"
_FEWEST_TO_JUDGE = 30  # rows
MOST_REPEATS = 10**6
PRESETS = "experiment=pareto_nbd, bg_nbd, mbg_nbd or bg_bb"


@dataclass(frozen=True)
class Rfm:
    """n rows, each of `weight` customers. Times are in units of `unit` days."""

    unit: float
    ids: pa.Array
    frequency: np.ndarray  # int64 repeat purchases
    recency: np.ndarray  # from the first purchase to the last
    total_time: np.ndarray
    weight: np.ndarray | None = None  # int64
    monetary_value: np.ndarray | None = None  # the mean repeat amount; NaN where unknown
    attributes: pa.Table | None = None

    def __len__(self) -> int:
        return len(self.frequency)

    def __getitem__(self, rows: np.ndarray) -> "Rfm":
        """The rows at these integer positions."""
        return replace(self, **{name: each.take(rows) for name, each in vars(self).items() if hasattr(each, "take")})

    @property
    def counts(self) -> np.ndarray:
        return np.ones(len(self), np.int64) if self.weight is None else self.weight

    def blocks(self, most: int) -> Iterator["Rfm"]:
        start = 0
        while start < len(self):
            size = block_size(self.frequency[start : start + most] + 1)
            yield self[np.arange(start, start + size)]
            start += size

    def sample(self, customers: int, purchases: int) -> "Rfm":
        """A row for each customer; evenly spread where they or their purchases are more than these."""
        ends = self.counts.cumsum()
        stride = max(1, ends[-1] / customers, self.counts @ (self.frequency + 1.0) / purchases)
        return replace(self, weight=None)[np.searchsorted(ends, np.arange(stride / 2, ends[-1], stride), "right")]

    def spending(self) -> tuple[np.ndarray, np.ndarray]:
        """As `Customers.spending`."""
        assert self.monetary_value is not None
        return self.frequency * ~np.isnan(self.monetary_value), self.frequency * np.nan_to_num(self.monetary_value)

    def customers(self) -> Customers:
        """With a cutoff of zero, and evenly spaced purchases: only for a model to which the spacing is nothing."""
        counts = self.frequency + 1
        owner = np.repeat(np.arange(len(self)), counts)
        number = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
        gap = np.maximum(self.recency * self.unit / self.frequency.clip(min=1), 1e-9)
        times = np.minimum(
            number * gap[owner] - self.total_time[owner] * self.unit, (number + 1 - counts[owner]) * 1e-9
        )
        amounts = None if self.monetary_value is None else np.where(number > 0, self.monetary_value[owner], np.nan)
        attributes = self.attributes or pa.table({"row": self.frequency}).drop_columns("row")
        return Customers(Window(0.0, 0.0, None, self.unit), self.ids, counts, times, amounts, attributes)


def _find(names: Sequence[str]) -> dict[str, int]:
    simple = [columns.simplify(name) for name in names]
    found = {role: [simple.index(name) for name in usual if name in simple] for role, usual in _USUAL.items()}
    return {role: places[0] for role, places in found.items() if places}


def is_rfm_header(names: Sequence[str]) -> bool:
    """A log may carry such columns too, but it has a date."""
    return set(_NEEDED) <= _find(names).keys() and all(names[i].lower() == "t" for i in columns.usual(names, "date"))


def refuse_rfm(names: Sequence[str], source: str) -> None:
    """For whatever opens a table as an order log."""
    if is_rfm_header(names):
        raise WtydError(
            f"Found frequency and recency in {source}, not dated orders. Such a table can be fitted and scored with "
            f"{PRESETS} and its unit, such as data.time_unit=week; all else needs the order log, for its dates "
            "and gaps."
        )


def read_rfm(source: Any, settings: LogSettings, unit: float | None, reading: Reading) -> Rfm | None:
    """The table, if `source` is one. With no `unit` (in days) nothing is opened, and the log's reader refuses it."""
    if not unit or settings.date_column or settings.format != "orders":
        return None
    with scratch_folder() as scratch:
        table = open_table(as_source(source), Path(scratch, "table"), settings, is_rfm_header, reading)
        if not is_rfm_header(table.columns):
            return None
        cells = _read(table, settings, reading)
    values = {role: cells[role].to_numpy(zero_copy_only=False) for role in _USUAL if role in cells}
    ids = cells.get("customer", pa.array(np.arange(1, len(values["frequency"]) + 1)))
    _check(values, ids, unit, reading.columns, table.name, "customer" if "customer" in cells else "row")

    frequency, mean = values["frequency"].astype(np.int64), values.get("monetary_value")
    if "repeat_total" in values:
        mean = values["repeat_total"] / frequency.clip(min=1)
    if mean is not None and (odd := int((mean[frequency == 0] > 0).sum())):
        reading.caution(
            f"Ignored the monetary value of {odd:,} customers with no repeat purchase, and took the others' for "
            "the mean of their repeat purchases. If it includes the first, give the order log instead."
        )
    if frequency.all() and len(frequency) >= _FEWEST_TO_JUDGE:
        reading.caution(
            f"No customer has a {reading.columns['frequency']!r} of 0. Either one-time buyers are missing, and a fit "
            "without them is biased, or first purchases are counted. Give every customer, and count repeats only."
        )
    if mean is not None and (unknown := int(np.isnan(mean[frequency > 0]).sum())):
        reading.counts["no_amount"] = unknown
    weight = values["weight"].astype(np.int64) if "weight" in values else None
    attributes = pa.table({name: cells[f"covariate {name}"] for name in settings.covariates})
    recency = np.minimum(values["recency"], values["total_time"])
    rfm = Rfm(unit, ids, frequency, recency, values["total_time"], weight, mean, attributes or None)
    reading.counts.update(customers=int(rfm.counts.sum()), purchases=int(rfm.counts @ (frequency + 1)))
    return rfm


def _read(table: Table, settings: LogSettings, reading: Reading) -> dict[str, pa.Array]:
    names, chosen = table.columns, _find(table.columns)
    for name in ("customer_table", "keep", "drop", "quantity_column", "price_column", "observed_until"):
        if not isinstance(value := getattr(settings, name), tuple | None) or value:
            raise WtydError(f"data.{name} is for order logs, and {table.name} has frequency and recency. Remove it.")
    if FIRST_AMOUNT in settings.covariates:
        raise WtydError(f"The covariate {FIRST_AMOUNT} needs the order log. Drop it, or name a column of the table.")
    if settings.amount_column or "monetary_value" in chosen:
        chosen.pop("repeat_total", None)
    if (settings.amount_column or "").lower() == "none":
        chosen.pop("monetary_value", None)
    elif settings.amount_column:
        chosen["monetary_value"] = columns.only(names, settings.amount_column, "data.amount_column", table.name)
    numbers = Numbers(settings.decimal, "Correct it.")
    fields = {role: scan.Field(column, numbers) for role, column in chosen.items()}
    if settings.customer_column:
        found = [columns.only(names, settings.customer_column, "data.customer_column", table.name)]
    else:
        found = columns.usual(names, "customer") or columns.named(names, "id")
    if found:
        fields["customer"] = scan.Field(found[0], Ids(typed=table.typed))
    for name in settings.covariates:
        column = columns.only(names, name, "data.covariates", table.name)
        fields[f"covariate {name}"] = scan.Field(column, Attribute(settings.decimal, typed=table.typed))
    spare = [column for column in range(len(names)) if column not in [field.column for field in fields.values()]]
    if "weight" not in fields and not found and (weight := _weight_column(names, spare)) is not None:
        fields["weight"] = scan.Field(weight, numbers)
        spare.remove(weight)
    if ignored := [
        names[column] for column in spare if not re.fullmatch(_KNOWN_SPARES, columns.simplify(names[column]))
    ]:
        reading.caution(
            f"Ignored {columns.listing(ignored)} in {table.name}. If a column is the number of customers in a row, "
            "name it weights; for their mean amount set data.amount_column, and for a trait data.covariates."
        )
    reading.columns |= {role: names[field.column] for role, field in fields.items()}
    fields["frequency"] = replace(fields["frequency"], required="no_frequency")
    scan.survey(table, fields)
    batches = list(scan.convert(table, fields, reading.counts))
    if blank := reading.counts["no_frequency"]:
        raise WtydError(f"In {table.name}, {blank:,} rows have no frequency. Fill them in, or remove them.")
    if not batches:
        raise WtydError(f"There are no customers in {table.name}. Give a table with a row for each.")
    return {role: pa.concat_arrays([batch[role] for batch in batches]) for role in fields}


def _weight_column(names: Sequence[str], spare: list[int]) -> int | None:
    """One whose name says how many people a row stands for, such as `n_custs` or `count`."""
    counting = [column for column in spare if columns.consists_of(names[column], f"{_HOW_MANY}|{_PEOPLE}")]
    return next((column for column in counting if columns.mentions(names[column], f"{_PEOPLE}|counts?|cnt")), None)


def _check(
    values: dict[str, np.ndarray], ids: pa.Array, unit: float, names: dict[str, str], source: str, who: str
) -> None:
    x, recency, total = (values[role] for role in _NEEDED)
    weight, mean = values.get("weight", np.ones(1)), values.get("monetary_value", values.get("repeat_total", x))
    frequency, last, age = (repr(names[role]) for role in _NEEDED)
    meaning = "Recency runs from the first purchase to the last, in the same unit as the customer's age."
    rules = [
        *((~(values[role] >= 0), f"has a missing or negative {names[role]!r}. Correct it.") for role in _NEEDED),
        ((x % 1 > 0) | (x > MOST_REPEATS), f"has a {frequency} that is no count of repeat purchases. Correct it."),
        (recency > total * (1 + 1e-9), f"has {last} above {age}. {meaning}"),
        ((x == 0) & (recency > 0), f"has no repeat purchase, but a {last} above zero. {meaning}"),
        (
            (x == 1) & x.all() & (recency[x == 1] == 0).all(),
            f"has {frequency} 1 and {last} 0, so first purchases seem to be counted. Count repeat purchases only.",
        ),
        (
            (x == 1) & x.all() & ((x == 1).sum() >= 5) & (recency[x == 1] == total[x == 1]).all() & (total.max() > 1),
            f"has {frequency} 1 and {last} equal to {age}, like all such rows, so the table seems to count all orders "
            f"and the time since the last. Give {frequency} less 1, and {age} less {last}.",
        ),
        (total * unit > 1000 * YEAR, f"has a {age} of over 1,000 years. Check data.time_unit."),
        (
            ~((weight >= 0) & (weight <= 1e10) & (weight % 1 == 0)),
            "has a weight that is no number of customers. Use whole numbers from 0.",
        ),
        (mean < 0, "has a negative monetary value. Correct it, or leave it blank."),
        (ids.to_pandas().duplicated().to_numpy(), "has more than one row. Keep one for each customer."),
    ]
    for broken, problem in rules:
        if broken.any():
            others = f" (and {broken.sum() - 1:,} more)" * int(broken.sum() > 1)
            raise WtydError(f"In {source}, {who} {ids[int(broken.argmax())].as_py()!r}{others} {problem}")
