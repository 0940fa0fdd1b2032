"""Covariates as numbers. The coding is learned on training customers and saved with the model."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from wtyd.data.reader.cells import BadCell, plain
from wtyd.data.reader.columns import KEY, mentions
from wtyd.data.reader.numbers import Numbers
from wtyd.data.settings import FIRST_AMOUNT
from wtyd.errors import WtydError

MOST_LEVELS = 100
FEWEST_A_LEVEL = 10  # customers; a rarer category counts as an average customer

_FEWEST_NUMBERS = 10  # different ones, beside a word such as "unknown"; fewer lose nothing as categories
_UNKNOWN = "\0"  # ends a label that stands for an unknown number, among those that are unseen
_TRUTH = dict.fromkeys(("true", "yes", "y", "t", "1"), "true") | dict.fromkeys(("false", "no", "n", "f", "0"), "false")
_BAND = r"[(\[]([^,]+), ([^,]+)[)\]]|\{'left': (.+), 'right': (.+)\}"  # as pandas and Arrow spell an interval


@dataclass(frozen=True)
class Numeric:
    """Standardized within the training range, with a second column for "missing" if that was common."""

    name: str
    logged: bool
    low: float
    high: float
    mean: float
    spread: float
    missing_share: float

    @classmethod
    def learn(cls, name: str, values: pd.Series) -> "Numeric":
        numbers, logged = _numbers(name, values), name == FIRST_AMOUNT
        known = numbers[np.isfinite(numbers) & ((numbers > 0) | (not logged))]
        if len(known) < 2 or known.min() == known.max():
            raise WtydError(f"The covariate {name} does not vary among the customers. Drop it from data.covariates.")
        low, high = np.quantile(known, [0.001, 0.999], method="inverted_cdf")
        low, high = (low, high) if low < high else (known.min(), known.max())
        known = np.log(known.clip(low, high)) if logged else known.clip(low, high)
        missing = np.isnan(numbers)
        share = missing.mean() if missing.sum() >= FEWEST_A_LEVEL else 0
        return cls(name, logged, *map(float, (low, high, known.mean(), known.std(), share)))

    @property
    def _is_flag(self) -> bool:
        """Whether it has only two neighbouring values, such as 0 and 1. Nothing else has so large a variance."""
        largest = (self.mean - self.low) * (self.high - self.mean)
        return self.high - self.low == 1 and bool(np.isclose(self.spread**2, largest, atol=0))

    @property
    def changes(self) -> list[tuple[str, float]]:
        """For each column: a change in a reader's words, and how far it moves the column."""
        if self.logged:
            change = (f"twice the {self.name}", np.log(2) / self.spread)
        elif self._is_flag:
            change = (f"{self.name} {self.high:g} rather than {self.low:g}", 1 / self.spread)
        else:
            change = (f"{self.name} higher by {self.spread:.3g}", 1.0)
        return [change, (f"{self.name} missing", 1.0)] if self.missing_share else [change]

    def encode(self, values: pd.Series) -> np.ndarray:
        numbers = _numbers(self.name, values).clip(self.low, self.high)
        standard = ((np.log(numbers) if self.logged else numbers) - self.mean) / self.spread
        columns = [np.nan_to_num(standard), np.isnan(standard) - self.missing_share]
        return np.stack(columns[: len(self.changes)], axis=1)

    def unseen(self, values: pd.Series) -> set[str]:
        """The words that stand in the place of a number."""
        return {f"{word}{_UNKNOWN}" for word in _words(values).dropna().unique() if word}


@dataclass(frozen=True)
class Categorical:
    """A centred indicator for each level but the commonest, so that all zeros is the average customer."""

    name: str
    levels: list[str]  # commonest first; "" stands for missing
    shares: list[float]

    @classmethod
    def learn(cls, name: str, values: pd.Series) -> "Categorical":
        counts = _labels(values).value_counts().sort_index().sort_values(ascending=False, kind="stable")
        counts = counts[counts >= FEWEST_A_LEVEL].iloc[:MOST_LEVELS]
        if len(counts) < 2:
            raise WtydError(
                f"The covariate {name} needs two categories with {FEWEST_A_LEVEL} or more customers each. "
                "Group its values, or drop it from data.covariates."
            )
        return cls(name, counts.index.tolist(), (counts / counts.sum()).tolist())

    @property
    def changes(self) -> list[tuple[str, float]]:
        usual, *others = (level or "missing" for level in self.levels)
        return [(f"{self.name} {level} rather than {usual}", 1.0) for level in others]

    def encode(self, values: pd.Series) -> np.ndarray:
        level = self._positions(_labels(values))[:, None]
        return ((level == np.arange(1, len(self.levels))) - np.array(self.shares[1:])) * (level >= 0)

    def unseen(self, values: pd.Series) -> set[str]:
        labels = _labels(values).drop_duplicates()
        return {label or "missing" for label in labels[self._positions(labels) < 0]}

    def _positions(self, labels: pd.Series) -> np.ndarray:
        """Each label's level, or -1. A label that is not spelled as any level may still mean the same as one."""
        codes, distinct = pd.factorize(labels)
        exact = {level: position for position, level in enumerate(self.levels)}
        by_meaning = {_meaning(level): position for level, position in reversed(exact.items())}
        if not by_meaning.keys() - {""} <= {"true", "false"}:  # among other levels, 1 and Y are codes
            by_meaning = {key: position for key, position in by_meaning.items() if key not in ("true", "false")}
        return np.array([exact.get(label, by_meaning.get(_meaning(label), -1)) for label in distinct], int)[codes]


@dataclass(frozen=True)
class Coding:
    covariates: Sequence[Numeric | Categorical] = ()

    @classmethod
    def learn(cls, table: pa.Table, names: Sequence[str]) -> "Coding":
        columns = {name: _column(table, name) for name in names}
        return cls(
            [
                (Numeric if _is_numeric(name, values) else Categorical).learn(name, values)
                for name, values in columns.items()
            ]
        )

    @classmethod
    def from_plain(cls, saved: list[dict[str, Any]]) -> "Coding":
        return cls([(Categorical if "levels" in fields else Numeric)(**fields) for fields in saved])

    def to_plain(self) -> list[dict[str, Any]]:
        return [asdict(covariate) for covariate in self.covariates]

    @property
    def columns(self) -> list[tuple[str, str, float]]:
        """For each coded column: its covariate, a change in words, and how far that moves the column."""
        return [(covariate.name, *change) for covariate in self.covariates for change in covariate.changes]

    def encode(self, table: pa.Table, rows: int) -> np.ndarray:
        """[rows, C]."""
        blocks = [covariate.encode(_column(table, covariate.name)) for covariate in self.covariates]
        return np.concatenate([np.zeros((rows, 0)), *blocks], axis=1)

    def unseen(self, table: pa.Table) -> set[tuple[str, str]]:
        """The (covariate, category) pairs in `table` that have no effect of their own."""
        return {(each.name, label) for each in self.covariates for label in each.unseen(_column(table, each.name))}


def describe_unknown_numbers(coding: Coding, table: pa.Table) -> list[str]:
    """For training, whose coding has taken words among numbers for unknown numbers."""
    return describe_unseen({(name, label) for name, label in coding.unseen(table) if label.endswith(_UNKNOWN)})


def describe_unseen(unseen: set[tuple[str, str]]) -> list[str]:
    sentences = []
    for name in sorted({name for name, _ in unseen}):
        labels = sorted(label for owner, label in unseen if owner == name)
        listed = ", ".join(labels[:5]) + (f" and {len(labels) - 5} more" if len(labels) > 5 else "")
        if _UNKNOWN in listed:
            listed = listed.replace(_UNKNOWN, "")
            sentences.append(f"The covariate {name} is a number, so these words count as unknown: {listed}.")
        else:
            sentences.append(f"Values of {name} that were unseen or rare in training count as average: {listed}.")
    return sentences


def _column(table: pa.Table, name: str) -> pd.Series:
    if name not in table.column_names:
        raise WtydError(f"The model needs the covariate {name}. Add that column, or name data.customer_table.")
    return plain(table[name].combine_chunks()).to_pandas()


def _is_numeric(name: str, values: pd.Series) -> bool:
    """Numbers, or text that would be numbers but for some words such as "unknown". Codes stay categories."""
    if pd.api.types.is_numeric_dtype(values):
        return True
    is_word = _words(values).notna()
    others = values[~is_word].dropna().astype("string")
    if not 0 < is_word.sum() < len(others) or others.nunique() < _FEWEST_NUMBERS:
        return False
    if mentions(name, f"{KEY}|zip|postcode|store|branch") or others.str.fullmatch(r"0\d+").any():
        return False
    try:
        _numbers(name, values)
    except WtydError:
        return False
    return True


def _words(values: pd.Series) -> pd.Series:
    """The cells that are text without a digit, and no truth value; NA elsewhere."""
    if pd.api.types.is_numeric_dtype(values):
        return pd.Series(pd.NA, values.index, "string")
    text = values.astype("string").str.strip()
    return text.mask((text.str.contains(r"\d") | text.str.lower().isin(["true", "false"])).fillna(False))


def _numbers(name: str, values: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(dtype=float, na_value=np.nan)
    text = values.astype("string").str.lower().replace({"true": "1", "false": "0"}).mask(_words(values).notna())
    try:
        return np.asarray(Numbers(None, "", usual="point").read(pa.array(text).cast(pa.string())))
    except BadCell as bad:
        raise WtydError(
            f"The covariate {name} was a number in training, but is {bad.value!r} here. Give a number, or nothing."
        ) from None


def _labels(values: pd.Series) -> pd.Series:
    if pd.api.types.is_float_dtype(values):  # a batch in which every label happens to look like a number
        values = values.map("{:.15g}".format, na_action="ignore")
    return values.astype("string").fillna("")


def _meaning(label: str) -> str:
    """One spelling for True, `yes` and 1, and one for the band (18, 30] and (18.0, 30.0]."""
    if band := re.fullmatch(_BAND, label):
        return " to ".join(edge.removesuffix(".0") for edge in band.groups() if edge)
    return _TRUTH.get(label.strip().lower(), label.strip())
