"""How to read an order log. Each field is the setting `data.<field>`."""

import codecs
import dataclasses
import datetime
import difflib
import re
import zoneinfo
from collections.abc import Mapping
from typing import Any, Self

from wtyd.durations import to_days
from wtyd.errors import WtydError
from wtyd.passwords import is_url

DAY = 86_400_000_000  # in microseconds, the unit of every time on its way to the store
FIRST_AMOUNT = "first_amount"
ENDED = "wtyd_ended"  # the store's column for data.ended_column, in days since 1970

_CHOICES = {
    "format": ("orders", "fec"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "refunds": ("order", "customer"),
}
RULES = (  # the names in data.rules_off
    *("status", "guests", "email_case", "customer_choice", "date_choice", "amount_choice", "order_totals"),
    *("currencies", "late_refunds", "big_customers", "overlaps", "stray_dates", "segments"),
)
OF_A_DATABASE = ("table", "query")  # they choose the log, as its path does, so a model's settings lack them
_PER_LOG = ("observed_until",)  # true of one export, so a model does not pass them on to the next
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}


@dataclasses.dataclass(frozen=True)
class LogSettings:
    """None means "work it out from the log". A column is given by name, or by position from 1."""

    format: str = "orders"
    period: str | None = "1d"  # None merges only identical instants
    covariates: tuple[str, ...] = ()
    customer_table: Any = None  # a path, DataFrame or Arrow table

    customer_column: str | None = None
    date_column: str | None = None
    amount_column: str | None = None  # "none" reads no amounts
    quantity_column: str | None = None
    price_column: str | None = None

    date_order: str | None = None
    date_format: str | None = None  # "excel", "unix" or a strptime pattern
    time_unit: str | None = None
    timezone: str | None = None
    decimal: str | None = None

    header: bool = True
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    cycle_start: str | None = None
    cycle_end: str | None = None

    keep: Any = ()  # tidied to pairs of a column and its values
    drop: Any = ()
    amount_per: str | None = None  # "row", or the column of order numbers
    observed_until: str | None = None
    rules_off: tuple[str, ...] = ()
    discount_column: str | None = None  # "none" takes nothing off
    refunds: str | None = "order"  # or "customer", to net a refund that has no order number too
    ended_column: str | None = None  # in the log or in the customer table

    table: str | None = None  # of a database
    query: str | None = None

    # No setting: how the training log was read, which settles what another log of that layout leaves open.
    remembered: Mapping[str, Any] = dataclasses.field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name in self._keys():
            object.__setattr__(self, name, _tidy(name, getattr(self, name)))
        if str(self.observed_until).lower() == "today":  # fixed now, so that yesterday's store is not reused
            now = datetime.datetime.now(zoneinfo.ZoneInfo(self.timezone) if self.timezone else None)
            object.__setattr__(self, "observed_until", now.date().isoformat())
        if self.amount_column and (self.quantity_column or self.price_column):
            raise WtydError("Set data.amount_column, or data.quantity_column and data.price_column, not both.")
        if self.table and self.query:
            raise WtydError("Set data.table or data.query, not both.")
        if is_url(self.customer_table):
            raise WtydError("data.customer_table cannot be a database. Join it in data.query, or give it as a file.")
        if self.time_unit and self.date_format:
            raise WtydError("Set data.time_unit for plain numbers or data.date_format for dates, not both.")
        if self.format == "fec" and self.ended_column:
            raise WtydError("An FEC file has no dates of leaving. Remove data.ended_column.")
        if self.ended_column in self.covariates:
            raise WtydError(
                f"{self.ended_column!r} tells the future, so it cannot be one of data.covariates too. Remove it there."
            )
        if self.format != "fec" and (self.cycle_start or self.cycle_end):
            raise WtydError("data.cycle_start and data.cycle_end need data.format=fec. Otherwise set data.end.")

    @classmethod
    def _keys(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.name != "remembered"]

    @classmethod
    def from_mapping(cls, mapping: Mapping[str, Any]) -> Self:
        known = cls._keys()
        mapping = dict(mapping)
        for key in [key for key in mapping if str(key).startswith(("keep.", "drop."))]:  # data.keep.status=paid
            mapping[key[:4]] = (*_filters(key[:4], mapping.get(key[:4])), (key[5:], mapping.pop(key)))
        for key in mapping:
            if key not in known:
                close = difflib.get_close_matches(str(key), known, n=1, cutoff=0.5)
                fix = f"Did you mean data.{close[0]}?" if close else f"Choose from {', '.join(known)}."
                raise WtydError(f"There is no setting data.{key}. {fix}")
        return cls(**mapping)

    @classmethod
    def from_config(cls, data: Mapping[str, Any], replaced: Mapping[str, Any] | None = None) -> Self:
        """From a run's `data` group, less the keys that choose the log and its dates rather than how to read it.

        With `replaced`, even if empty, the settings are for another log than the run's own.
        """
        skipped = ("path", "cutoff", "end", *(() if replaced is None else _PER_LOG))
        reading = {key: value for key, value in data.items() if key not in skipped}
        return cls.from_mapping({**reading, **(replaced or {})})

    def applies(self, rule: str) -> bool:
        assert rule in RULES
        return not {rule, "all"} & set(self.rules_off)

    @property
    def resolution(self) -> int:
        """Stored times are multiples of this many microseconds."""
        if self.period is None:
            return 1
        return min(DAY, max(1, round(to_days(self.period, "data.period") * DAY)))

    @property
    def time_unit_days(self) -> float | None:
        return to_days(self.time_unit, "data.time_unit") if self.time_unit else None

    @property
    def stored_covariates(self) -> tuple[str, ...]:
        """The covariates that are columns; `first_amount` is derived from the amounts instead."""
        return tuple(name for name in self.covariates if name != FIRST_AMOUNT)


def given_settings(data: Mapping[str, Any]) -> dict[str, Any]:
    """A call's keywords by their bare names. They may have come as `data.key`, or in a mapping called `data`."""
    return {key.removeprefix("data."): each for key, each in {**data.get("data", {}), **data}.items() if key != "data"}


def _tidy(name: str, value: Any) -> Any:
    """The checked, canonical form of a value, as Hydra or a Python caller gave it."""
    if name == "customer_table":
        return value
    if name == "covariates":
        return _names(value)
    if name in ("keep", "drop"):
        return _filters(name, value)
    if name == "rules_off":
        if unknown := [rule for rule in _names(value) if rule not in (*RULES, "all")]:
            raise WtydError(f"data.rules_off has no rule {unknown[0]!r}. Choose from all, {', '.join(RULES)}.")
        return _names(value)
    if name == "header":
        if str(value).lower() not in ("true", "false"):
            raise WtydError(f"data.header={value} must be true or false.")
        return str(value).lower() == "true"
    if isinstance(value, datetime.timedelta):
        return _text(name, f"{value.total_seconds()}s")
    if value is None and name != "format":
        return None
    return _text(name, str(value))


def _names(value: Any) -> tuple[str, ...]:
    if value is None:
        return ()
    names = value if hasattr(value, "__iter__") and not isinstance(value, str) else str(value).split(",")
    return tuple(dict.fromkeys(str(name).strip() for name in names if str(name).strip()))


def _filters(name: str, value: Any) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """From a mapping of columns to values, or from one or several texts such as `status:failed|void`."""
    found: dict[str, tuple[str, ...]] = {}
    entries = value.items() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else [value]
    for entry in entries if value else ():
        if isinstance(entry, str) and (parts := re.fullmatch(r"(.+?)[:=](.*)", entry)):
            entry = parts[1], parts[2].split("|")
        if not isinstance(entry, list | tuple) or len(entry) != 2:
            raise WtydError(f"data.{name}={value} is not understood. Give a column and a value, as in status:paid.")
        column, cells = str(entry[0]).strip(), entry[1] if isinstance(entry[1], list | tuple | set) else [entry[1]]
        found[column] = (*found.get(column, ()), *sorted("" if cell is None else str(cell).strip() for cell in cells))
    return tuple(found.items())


def _text(name: str, text: str) -> str | None:
    try:
        match name:
            case "period":
                if text.lower() == "none":
                    return None
                to_days(text, "data.period")
            case "time_unit":
                text = f"1{text}" if text.isalpha() else text
                to_days(text, "data.time_unit")
            case "format" | "date_order" | "decimal" | "refunds":
                text = {".": "point", ",": "comma"}.get(text, text.lower())
                if text not in _CHOICES[name]:
                    raise ValueError
            case "delimiter":
                text = _DELIMITERS.get(text.lower(), text)
                if len(text) != 1 or not text.isascii() or text in '"\r\n\0':
                    raise ValueError
            case "date_format" if text not in ("excel", "unix") and "%" not in text:
                raise ValueError
            case "timezone":
                zoneinfo.ZoneInfo(text)
            case "encoding":
                "".encode(codecs.lookup(text).name)  # refuses codecs that are not for text
            case "cycle_start" | "cycle_end":
                text = datetime.datetime.fromisoformat(text).date().isoformat()
    except WtydError:
        raise
    except (ValueError, LookupError, OSError):
        expected = {
            "delimiter": "comma, semicolon, tab, pipe, space or one character",
            "date_format": "excel, unix or a pattern such as %d%m%Y",
            "timezone": "a zone name such as UTC or Europe/Berlin",
            "encoding": "an encoding such as utf-8, cp1252 or shift_jis",
            **{key: " or ".join(choices) for key, choices in _CHOICES.items()},
        }.get(name, "a date such as 2020-12-31")
        raise WtydError(f"data.{name}={text} is not understood. Give {expected}.") from None
    return text
