"""Which column is the customer, which the date of purchase, and which the order number."""

import re

import numpy as np

from wtyd.data.reader import columns
from wtyd.data.reader.columns import KEY, consists_of, listing
from wtyd.data.reader.log import Log
from wtyd.data.reader.rules.rule import Doubt, Findings, Proof
from wtyd.data.reader.sample import EMAIL, Column, combined, distinct, variety

PEOPLE = columns.PEOPLE.replace(" ", "|") + "|constituent|supporter|payer|purchaser|person|patron|guest|visitor"
_NOT_THE_BUYER = r"seller|vendor|merchant|staff|employee|agent|rep|owner|manager|cashier|to|recipient|store|shop|by"
_NOT_THE_ID = r"group|type|segment|class|zip|postal|post|country|region|state|city|address|order|po|tax|bank|session"
_BOUGHT = r"order|ordered|purchased?|placed|bestell\w*|commande|pedido"
_GIVEN = rf"{_BOUGHT}|{columns.EVENTS.replace(' ', '|')}|sold|tran|donated|contribution|charged?"
_WHEN = r"\w*date|\w*time\w*|datum|fecha|data|day|dt|ts|at|on|of|de|do|del|created|utc|local"
_OTHER_EVENT = (
    r"ship\w*|deliver\w*|dispatch\w*|fulfil\w*|carrier|due|estimated?|expected|required|promised|birth\w*|dob|born|"
    r"sign|signup|signed|regist\w*|join\w*|since|first|last|next|previous|updated?|modified|edited|cancel\w*|refund\w*|"
    r"return\w*|void\w*|deleted|disputed?|expir\w*|end|settle\w*|available|payout|deposit\w*|export\w*|extract\w*|"
    r"until|report|snapshot|load\w*|sync\w*|import\w*|review|thank\w*|acknowledg\w*|liefer\w*|versand\w*|geburts\w*|"
    r"month|week|year|quarter|period|cohort"
)
_ORDERS = r"(order|invoice|transaction|trans|txn|tx|receipt|basket|bill|ticket|booking|sale|purchase|payment)"
ORDER_KEY = rf"{_ORDERS}(id|no|nr|num|number|name|key|code|ref|reference)?|(bestell|rechnungs|beleg)(nr|nummer)"
_CLOCK_READINGS = 15  # so many different numbers all have minutes under 60 by chance one time in 2,000


def email_columns(log: Log) -> list[Column]:
    """The columns that hold the buyers' emails, the most varied first."""
    found = [
        column
        for column in log.sample.columns
        if (not column.mentions(_NOT_THE_BUYER) or column.mentions("bill|sold|buyer"))
        and (column.mostly(EMAIL) if column.filled else column.mentions("email"))
    ]
    return sorted(found, key=lambda column: -distinct(column.labels))


def _possible_ids(log: Log) -> list[Column]:
    """Spare columns that may tell customers apart, under a usual name or not."""
    keyed = [c for c in log.spare if c.mentions(PEOPLE) and c.mentions(KEY)]
    keyed = [c for c in keyed if not c.mentions(f"{_NOT_THE_BUYER}|{_NOT_THE_ID}")]
    emails = [column for column in email_columns(log) if column in log.spare]
    return list(dict.fromkeys(log.usual("customer") + keyed + emails))


def customer_under_another_name(log: Log) -> Findings:
    if "customer" not in log.roles and (found := _possible_ids(log)):
        yield Proof(customer=found[0])
        if found[1:]:
            yield Doubt(chosen=found[0], role="customer", others=listing(found[1:]))


def id_new_on_every_order(log: Log) -> Findings:
    """The chosen id hardly ever comes back on another day, while a column that it nests in does."""
    if "customer" in log.settled or not (others := _possible_ids(log)):
        return
    ids, date = log["customer"], log["date"]

    def returning(column: Column) -> int:
        return int((variety(column.labels, date.day_labels) > 1).sum())

    if not returning(ids):
        ids, date, *others = log.sample.longer(ids, date, *others)
    for other in others:
        nests = (variety(ids.labels, other.labels) > 1).mean() < 0.01 and other.filled >= 0.8 * ids.filled
        if not nests or distinct(other.labels) < max(2, distinct(ids.labels) / 200):
            continue
        if returning(other) > 20 * returning(ids):
            yield Proof(customer=log.sample[other.position], passed=ids)
            return
        is_personal = other.mostly(EMAIL) or other.mentions("unique")
        if is_personal and returning(ids) and (variety(other.labels, ids.labels) > 1).mean() > 0.1:
            yield Doubt(chosen=ids, other=other)


def clock_for_a_date(log: Log) -> Findings:
    """A time of day, such as 16:31 or 1631, may have a date's name."""
    if "date" in log.rivals and _is_clock(clock := log["date"]):
        yield Proof(date=next((column for column in log.rivals["date"] if not _is_clock(column)), None), clock=clock)


def _is_clock(column: Column) -> bool:
    if not column.mentions(r"\w*time") or not column.mostly(r"\d{1,6}", 1):
        return column.mostly(r"\d\d?:\d\d[\d:.]*\s*\D{0,4}")
    values = np.unique(column.numbers[column.numbers >= 0])
    minutes = values // 100 if values.max() > 2400 else values  # without the seconds, if it has any
    on_the_dial = (values % 100 < 60) & (minutes % 100 < 60) & (minutes <= 2400)
    return bool(values.size >= _CLOCK_READINGS and values.max() >= 100 and on_the_dial.all())


def purchase_date(log: Log) -> Findings:
    """A purchase date changes from one order of a customer to the next, and the order's other dates follow it."""
    usual, customers = log.roles.get("date"), log["customer"]
    if "date" in log.settled or log.settings.time_unit:
        return
    by_name = [usual, *log.usual("date")]
    days = {c: c.days for c in log.sample.columns if c is not customers and c is not usual and c.days is not None}
    days = {column: own for column, own in days.items() if column.position not in log.ends}
    if not days:
        log.rivals.pop("date", None)
        return
    if usual and usual.days is not None:
        days = {usual: usual.days} | days
    elif usual and usual.filled:
        return  # its bad cell will be reported

    def rank(column: Column) -> int:
        if column.mentions(_BOUGHT) and consists_of(column.name, f"{_GIVEN}|{_WHEN}"):
            return 0
        if column is usual and columns.simplify(column.name) == "date":
            return 1
        return 2 if column.mentions(_GIVEN) or (column is usual and re.search(_GIVEN, column.name.lower())) else 3

    fullest = max(np.isfinite(found).sum() for found in days.values())
    likely = [c for c in days if not c.mentions(_OTHER_EVENT) and 2 * np.isfinite(days[c]).sum() > fullest]
    likely = [c for c in likely if rank(c) < 3 or not c.mentions(PEOPLE)]  # such as customer.created_at
    changes = {c: (variety(customers.labels, days[c]) > 1).sum() for c in likely}
    likely = [c for c in likely if changes[c] or max(changes.values()) < 2 or rank(c) == 0]
    spread = {c: distinct(c.day_labels) for c in likely}  # to pass over the day of an export
    likely = [c for c in likely if spread[c] * 3 > max(spread.values()) or (rank(c) < 3 and spread[c] > 1)]
    if not likely:
        return
    best, *rivals = sorted(likely, key=lambda c: (rank(c), by_name.index(c) if c in by_name else len(by_name)))
    if rank(best) == 3:  # a record is often created some days after the purchase that it is about
        earlier = [c for c in rivals if (days[c] < days[best]).mean() > 0.5 and not (days[c] > days[best]).any()]
        best = next((c for c in earlier if not c.mentions(r"cart|quote|session|lead|start\w*")), best)
    yield Proof(date=best)
    if differing := [c for c in days if (c in likely or c is usual) and (abs(days[c] - days[best]) > 0).mean() > 0.05]:
        yield Doubt(chosen=best, role="date", others=listing(differing))


def rival_names(log: Log) -> Findings:
    for role, rivals in log.rivals.items():
        others = [column for column in rivals if column in log.spare]
        if others and log[role].name not in ("customer_id", "date", "amount"):
            yield Doubt(chosen=log[role], role=role, others=listing(others))


def order_numbers(log: Log) -> Column | None:
    """The coarsest of the columns whose every value has one customer and one day, but for its refunds."""
    if (given := log.settings.amount_per) and given != "row":
        return log.column(given, "data.amount_per")
    found = {}
    for column in log.spare:
        usual = re.fullmatch(ORDER_KEY, columns.simplify(column.name))
        if not (usual or column.mentions(f"{KEY}|name") or column.name == "#"):
            continue
        if column.mentions("product|item|lineitem|line|sku|article|stock") or column.mostly(r"\d+[.,]\d[1-9]", 0.1):
            continue
        sales = ~(log.money.numbers < 0) if log.money else np.ones(column.size, bool)
        if (column.labels >= 0)[sales].sum() < max(1, 0.9 * sales.sum()):
            continue
        spread = variety(column.labels[sales], combined(log["customer"].labels, log["date"].day_labels)[sales])
        if (spread[spread > 0] == 1).sum() >= (0.5 if usual else 0.98) * np.count_nonzero(spread):
            found[column] = (not usual, distinct(column.labels))
    return min(found, key=found.__getitem__, default=None)
