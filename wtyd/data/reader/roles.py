"""Which column is the customer, which the date of purchase, and which the order."""

import re

import numpy as np

from wtyd.data.reader import columns
from wtyd.data.reader.columns import mentions
from wtyd.data.reader.days import readings
from wtyd.data.reader.sample import EMAIL, Sample, combined, distinct, variety
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.errors import WtydError

_PEOPLE = columns.PEOPLE.replace(" ", "|") + "|constituent|supporter|payer|purchaser|person|patron|guest|visitor"
_KEYS = r"\w*(?<!pa)id|no|nr|num|number|key|code|ref|reference|hash"
_NOT_THE_BUYER = r"seller|vendor|merchant|staff|employee|agent|rep|owner|manager|cashier|to|recipient|store|shop|by"
_NOT_THE_ID = r"group|type|segment|class|zip|postal|post|country|region|state|city|address|order|po|tax|bank|session"
_BOUGHT = r"order|ordered|purchased?|placed|bestell\w*|commande|pedido"
_GIVEN = rf"{_BOUGHT}|{columns.EVENTS.replace(' ', '|')}|sold|tran|donated|contribution|charged?"
_OTHER_EVENT = (
    r"ship\w*|deliver\w*|dispatch\w*|fulfil\w*|carrier|due|estimated?|expected|required|promised|birth\w*|dob|born|"
    r"sign|signup|signed|regist\w*|join\w*|since|first|last|next|previous|updated?|modified|edited|cancel\w*|refund\w*|"
    r"return\w*|void\w*|deleted|disputed?|expir\w*|end|settle\w*|available|payout|deposit\w*|export\w*|extract\w*|"
    r"report|snapshot|load\w*|sync\w*|import\w*|review|thank\w*|acknowledg\w*|liefer\w*|versand\w*|geburts\w*|"
    r"month|week|year|quarter|period|cohort"
)
_ORDERS = r"(order|invoice|transaction|trans|txn|tx|receipt|basket|bill|ticket|booking|sale|purchase|payment)"
_ORDER_KEY = rf"{_ORDERS}(id|no|nr|num|number|name|key|code|ref|reference)?|(bestell|rechnungs|beleg)(nr|nummer)"
_LONG_SAMPLE = 1 << 20


def customer_and_date(sample: Sample, settings: LogSettings, reading: Reading) -> tuple[int, int]:
    names, source = sample.names, sample.table.name
    if len(names) == 21 and re.fullmatch(r"C\d{8}", names[0]):  # listing these columns would name a donor
        raise WtydError(f"{source} looks like an FEC bulk file. Set data.format=fec.")
    if settings.header and not columns.is_log_header(names, settings) and any(map(_is_date, names)):
        raise WtydError(
            f"The first line of {source} holds a date, not names. Set data.header=false, and give "
            "data.customer_column and data.date_column as positions from 1."
        )
    people = columns.candidates(names, settings, "customer", source)
    usual = list(people)
    if not settings.customer_column and settings.applies("customer_choice"):
        people += [column for column in _identities(sample) if column not in people]
    customer = columns.first(names, people, "customer", source)
    dates = [column for column in columns.candidates(names, settings, "date", source) if column != customer]
    if settings.date_column and not dates:
        raise WtydError("The customer and the date are the same column. Correct data.date_column.")
    if not settings.date_column and settings.applies("date_choice") and not settings.time_unit:
        date = _purchase_date(sample, customer, dates, reading)
    else:
        date = columns.first(names, dates, "date", source)
        columns.tell_choice(names, dates, "date", reading)
    if len(people) > 1 and settings.applies("customer_choice"):
        lasting = _lasting_id(sample, people, date, settings, reading)
        if lasting != customer:
            reading.caution(
                f"Took {names[lasting]!r} for the customer, since {names[customer]!r} is new on every order. "
                "To change that, set data.customer_column."
            )
            return lasting, date
    columns.tell_choice(names, usual or people, "customer", reading)
    return customer, date


def _is_date(cell: str) -> bool:
    return bool(readings(re.split(r"[ T]\d\d?:", cell)[0]))


def email_columns(sample: Sample) -> list[int]:
    """The columns that hold the buyers' emails, the most varied first."""
    found = [
        column
        for column in sample.columns
        if (not mentions(sample.names[column], _NOT_THE_BUYER) or mentions(sample.names[column], "bill|sold|buyer"))
        and (sample.mostly(column, EMAIL) if sample.filled(column) else mentions(sample.names[column], "email"))
    ]
    return sorted(found, key=lambda column: -distinct(sample.labels(column))) if found[1:] else found


def _identities(sample: Sample) -> list[int]:
    """Columns that may tell customers apart, though their names are not among the usual ones."""
    keyed = [
        column
        for column, name in enumerate(sample.names)
        if mentions(name, _PEOPLE) and mentions(name, _KEYS) and not mentions(name, f"{_NOT_THE_BUYER}|{_NOT_THE_ID}")
    ]
    return list(dict.fromkeys(keyed + email_columns(sample)))


def _lasting_id(sample: Sample, people: list[int], date: int, settings: LogSettings, reading: Reading) -> int:
    """The first of `people`, unless it hardly ever comes back on another day while a column that it nests in does."""

    def returning(sample: Sample, column: int) -> int:
        return int((variety(sample.labels(column), sample.day_labels(date)) > 1).sum())

    chosen, names = people[0], sample.names
    if not sample.is_whole and not returning(sample, chosen):  # a large log starts with hardly any repeat purchases
        sample = Sample(sample.table, settings, _LONG_SAMPLE, [*people, date])
    ids, own = sample.labels(chosen), returning(sample, chosen)
    for column in people[1:]:
        others = sample.labels(column)
        nests = (variety(ids, others) > 1).mean() < 0.01 and sample.filled(column) >= 0.8 * sample.filled(chosen)
        if not nests or distinct(others) < max(2, distinct(ids) / 200):
            continue
        if returning(sample, column) > 20 * own:
            return column
        personal = sample.mostly(column, EMAIL) or mentions(names[column], "unique")
        if personal and own and (variety(others, ids) > 1).mean() > 0.1:
            reading.caution(
                f"Many a {names[column]!r} has several values of {names[chosen]!r}, which were taken for several "
                f"customers. If they are one, set data.customer_column={names[column]}."
            )
    return chosen


def _purchase_date(sample: Sample, customer: int, usual: list[int], reading: Reading) -> int:
    """A purchase date changes from one order of a customer to the next, and the order's other dates follow it."""
    names = sample.names
    others = [c for c in sample.columns if c != customer and c not in usual[:1] and sample.days(c) is not None]
    if usual and (not others or [names[c] for c in others].count(names[usual[0]])):
        return columns.first(names, usual, "date", sample.table.name)
    days = {column: found for column in [*usual[:1], *others] if (found := sample.days(column)) is not None}
    if usual and usual[0] not in days and sample.filled(usual[0]) and not sample.mostly(usual[0], r"\d\d?:.*"):
        return usual[0]  # its bad cell will be reported

    def rank(column: int) -> tuple[int, int]:
        name = names[column]
        kind = 0 if mentions(name, _BOUGHT) else 1 if column in usual[:1] and columns.simplify(name) == "date" else 3
        if kind == 3 and (mentions(name, _GIVEN) or (column in usual[:1] and re.search(_GIVEN, name.lower()))):
            kind = 2
        return kind, usual.index(column) if column in usual else len(usual)

    fullest = max((np.isfinite(found).sum() for found in days.values()), default=0)
    likely = [c for c in days if not mentions(names[c], _OTHER_EVENT) and 2 * np.isfinite(days[c]).sum() > fullest]
    likely = [c for c in likely if rank(c)[0] < 3 or not mentions(names[c], _PEOPLE)]  # such as customer.created_at
    changes = {column: (variety(sample.labels(customer), days[column]) > 1).sum() for column in likely}
    likely = [c for c in likely if changes[c] or max(changes.values()) < 2 or rank(c)[0] == 0]
    spread = {column: distinct(combined(days[column])) for column in likely}  # to pass over the day of an export
    likely = [c for c in likely if spread[c] * 3 > max(spread.values()) or (rank(c)[0] < 3 and spread[c] > 1)]
    if not likely:
        return columns.first(names, usual, "date", sample.table.name)
    best, *rivals = sorted(likely, key=rank)
    if rank(best)[0] == 3:  # a record is often created some days after the purchase that it is about
        earlier = [c for c in rivals if (days[c] < days[best]).mean() > 0.5 and not (days[c] > days[best]).any()]
        best = next((c for c in earlier if not mentions(names[c], "cart|quote|session|lead|start\\w*")), best)
    differing = [c for c in {*likely, *usual[:1]} & days.keys() if (abs(days[c] - days[best]) > 0).mean() > 0.05]
    if differing:
        passed = columns.listing([names[column] for column in sorted(differing)])
        reading.caution(f"Took {names[best]!r} for the date, not {passed}. To change that, set data.date_column.")
    return best


def order_column(sample: Sample, customer: int, date: int) -> int | None:
    """The column that names an order: the coarsest of those whose every value has one customer and one day."""
    found = {}
    for column in sample.columns:
        name = sample.names[column]
        usual = re.fullmatch(_ORDER_KEY, columns.simplify(name))
        if column in (customer, date) or not (usual or mentions(name, f"{_KEYS}|name") or name == "#"):
            continue
        if sample.filled(column) < 0.9 or mentions(name, "product|item|lineitem|line|sku|article|stock"):
            continue
        spread = variety(sample.labels(column), combined(sample.labels(customer), sample.day_labels(date)))
        if (spread <= 1).mean() >= (0.5 if usual else 0.98) and not sample.mostly(column, r"\d+[.,]\d[1-9]", 0.1):
            found[column] = (not usual, distinct(sample.labels(column)))
    return min(found, key=found.__getitem__, default=None)
