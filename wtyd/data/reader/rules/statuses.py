"""Which columns are an order's own status, and so prove that a row is no purchase.

A word such as "failed" proves nothing alone, since a paid inspection may fail. The column's name must have the order
for its subject, or all of its values must be those of a payment.
"""

import re
from collections import Counter
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.columns import listing, mentions, words
from wtyd.data.reader.filters import folded
from wtyd.data.reader.log import Log
from wtyd.data.reader.rules.amounts import OTHER_MONEY
from wtyd.data.reader.rules.marks import mark_by_value
from wtyd.data.reader.rules.rule import Doubt, Findings, Proof
from wtyd.data.reader.rules.status_words import DATED, FALSE, FLAGS, PLACEHOLDER_DATE, TRUE, Verdict, meaning
from wtyd.data.reader.sample import Column, distinct

_STATUS = r"\w*status|result|outcome|stage|statut|situacao"
_STATE = r"state|etat|estado|stato"  # which may as well be part of an address
KIND = r"type|kind|event|action|typ|art|tipo"
_FILLER = r"name|code|flag|label|current|final|item|line|record|entry|doc|document|of|de|del|du|do|la|\d+"
SALE = (
    r"order|payment|pay|transaction|txn|trans|tran|charge|invoice|financial|billing|sale|purchase|gift|donation|"
    r"zahlungs?|bestell(ung)?|commande|paiement|pedido|pago|pagamento|ordine"
)
_BOOKING = r"booking|reservation|appointment|visit|ride|trip|post"  # the row itself, though not its payment
_DELIVERY = r"ship\w*|deliver\w*|fulfil\w*|courier"
_AFTERMATH = r"refund\w*|return\w*|disputed?|chargeback"
_NOT_THE_ORDER = r"customer|client|user|donor|member\w*|account|contact|subscri\w*|recurring|plan|email|sms|payout"
_ANOTHER_ORDER = r"last|previous|prior|next|first"
# What is said only of a sale that was undone, and what only of a payment.
_UNDONE = r"cancel\w*|void\w*|refund\w*|chargeback|declined|pledged?|credit|storn\w*|annul\w*|\w*erstattet|rembours\w*"
_OF_A_PAYMENT = r"paid|succeeded|captured|settled|refunded|voided|chargeback|declined|bezahlt|pagad[oa]|betaald|wc"
_ENDED = r"cancell?ed|expired|returned"  # which is also how a subscription, a pass or a rental ends

_MOST_VALUES = 40  # a status has few
_MOST_WORDS = 4  # a longer value is a remark
_UNDERSTOOD = 0.9  # of the rows, for a column that only its values make a status
_MOST_ENDED = 0.45  # of the rows: no shop loses so many of its orders
_RUN = 0.7  # a mark that so often repeats that of the customer's previous purchase is about the customer


class Subject(Enum):
    SALE = auto()  # order_status
    ROW = auto()  # status, booking_status
    SERVICE = auto()  # inspection_status beside inspection_date: it may fail and be paid, but not be cancelled
    DELIVERY = auto()
    AFTERMATH = auto()  # refund_status
    OTHER = auto()  # subscription_status
    UNKNOWN = auto()


class Judgement(NamedTuple):
    said: dict[str, Verdict]  # what each value would mean of an order
    proven: set[str]  # the values that prove a row to be no purchase
    doubted: set[str]  # those that only hint at it


def status_columns(log: Log) -> list[Column]:
    """Those that are worth a look at all rows."""
    spare = [column for column in log.unfiltered if column is not log.event]
    return [c for c in spare if _flag(c) or (_may_be_worded(c) and _subject(log, c) != Subject.OTHER)]


def statuses(log: Log) -> Findings:
    for column in status_columns(log):
        counts = Counter({value: rows for value, rows in log.value_counts(column, log.source).items() if value})
        said, proven, doubted = _read_flag(log, column, counts) if _flag(column) else _read_words(log, column, counts)
        ended = {value for value in proven if _flag(column) or mentions(value, _ENDED)}
        if ended and _outlives_the_order(log, column, counts, ended):
            proven, doubted = proven - ended, doubted | ended
        if log.money and log.money.mentions("paid|received"):  # money that has come in is more than a pledge
            pledges = {value for value in proven if said[value] == Verdict.PLEDGED}
            proven, doubted = proven - pledges, doubted | pledges
        proven, doubted = _as_in_training(log, column, said, proven, doubted)

        dropped = [value for name, values in log.settings.drop if log.column(name, "") is column for value in values]
        dropped = folded(pa.array(dropped, pa.string())).to_pylist()
        if kept := sorted(value for value in doubted if value.lower().removesuffix(".0") not in dropped):
            fix = f"data.drop={column}:{kept[0] if len(kept) == 1 else 'VALUE'}"
            if column.days is not None:
                fix = f"data.keep={column}: (with no value, for a blank)"
            yield Doubt(column=column, rows=sum(counts[value] for value in kept), values=_shown(kept), fix=fix)
        if proven:
            # With no order numbers, a column that only ever marks failures says nothing by a blank.
            has_blanks = log.value_counts(column, log.source)[None] > 0
            is_shared = has_blanks and (bool(log.order) or Verdict.PURCHASE in said.values())
            dated = next((said[value] for value in proven if re.fullmatch(DATED, value)), 0) if _flag(column) else 0
            mark = mark_by_value(log, column, {value: said[value] for value in proven}, is_shared, dated)
            yield Proof(column=column, mark=mark, values=_shown(sorted(proven)))


def statuses_of_other_things(log: Log) -> Findings:
    for column in filter(_may_be_worded, log.unfiltered):
        if _subject(log, column) in (Subject.OTHER, Subject.DELIVERY):
            verdicts = set(map(meaning, column.text.drop_null().unique().to_pylist()))
            if Verdict.FAILED in verdicts or (Verdict.CANCELLED in verdicts and column not in status_columns(log)):
                yield Proof(column=column)


def _shown(values: list[str]) -> str:
    return listing(values, most=6)


def _subject(log: Log, column: Column) -> Subject:
    """The last word that is not the status's own names its subject, as in `subscription_payment_status`."""
    own = [word.removesuffix("status") for word in words(column.name)]
    own = [word for word in own if word and not re.fullmatch(f"{_STATUS}|{_STATE}|{KIND}|{_FILLER}", word)]
    if not own:
        return Subject.ROW
    if column.mentions(_ANOTHER_ORDER):
        return Subject.OTHER
    for pattern, subject in ((_DELIVERY, Subject.DELIVERY), (_AFTERMATH, Subject.AFTERMATH)):
        if column.mentions(pattern):
            return subject
    if re.fullmatch(SALE, own[-1]):
        return Subject.SALE
    if column.mentions(_NOT_THE_ORDER):
        return Subject.OTHER
    if re.fullmatch(_BOOKING, own[-1]):
        return Subject.ROW
    is_what_was_sold = any(own[-1] in words(each.name) for each in (log["date"], log.order) if each)
    return Subject.SERVICE if is_what_was_sold else Subject.UNKNOWN


def _may_be_worded(column: Column) -> bool:
    if not column.mentions(_STATUS) and not column.mostly(r"\D*"):
        return False
    if distinct(column.labels) > _MOST_VALUES:
        return False
    values = column.text.drop_null().unique().to_pylist()
    return column.mentions(_STATUS) or any(meaning(value) != Verdict.UNKNOWN for value in values)


def _read_words(log: Log, column: Column, counts: Counter[str]) -> Judgement:
    subject, is_status = _subject(log, column), column.mentions(_STATUS)
    if subject in (Subject.DELIVERY, Subject.AFTERMATH):
        return _read_aftermath(subject, is_status, counts)
    said = {v: meaning(v) if is_status or len(words(v)) <= _MOST_WORDS else Verdict.UNKNOWN for v in counts}
    marks = {value for value in said if said[value] >= Verdict.NOT_PURCHASE}
    undone = {value for value in marks if mentions(value, _UNDONE)}
    returns = {value for value in marks if value.lower() == "return"}  # among Singles, a Return is a ticket
    bought, unknown = (sum(counts[v] for v in said if said[v] == each) for each in (Verdict.PURCHASE, Verdict.UNKNOWN))

    if subject in (Subject.SERVICE, Subject.UNKNOWN):
        is_understood = bought and unknown <= (1 - _UNDERSTOOD) * counts.total()
        is_of_a_payment = any(mentions(value, _OF_A_PAYMENT) for value in counts) and not column.mentions(OTHER_MONEY)
        is_own = bool(is_understood and is_of_a_payment)
        proven = marks if is_own else undone if subject == Subject.SERVICE else set()
    elif bought >= unknown and (bought or is_status or column.filled < 0.5):
        is_own, proven = True, marks
    else:  # beside values that are not understood, a word may mean anything
        is_own = is_status
        proven = marks - returns if is_status and subject == Subject.SALE else undone

    if is_own and (is_status or (column.mentions(_STATE) and unknown < 0.3 * counts.total())):
        open_verdicts = [Verdict.DOUBTFUL, Verdict.UNKNOWN] if len(said) > 1 else [Verdict.DOUBTFUL]
        hints = marks | {value for value in said if said[value] in open_verdicts}
    elif is_status or subject == Subject.SALE:
        hints = marks
    else:  # where a Draft is more likely a beer
        hints = {value for value in marks - returns if said[value] > Verdict.NOT_PURCHASE}
    return Judgement(said, proven, hints - proven)


def _read_aftermath(subject: Subject, is_status: bool, counts: Counter[str]) -> Judgement:
    """A delivery or a refund may fail, and the purchase stand."""
    final = dict.fromkeys(("refunded", "fully refunded"), Verdict.REFUNDED)
    if subject == Subject.AFTERMATH:
        final |= dict.fromkeys(("full", "lost", "returned"), Verdict.REFUNDED)
    else:
        final |= dict.fromkeys(("cancelled", "canceled"), Verdict.CANCELLED)
    said = {value: final.get(" ".join(words(value)), Verdict.PURCHASE) for value in counts}
    proven = {value for value in said if said[value] and is_status}
    return Judgement(said, proven, {value for value in said if value.lower() == "returned"} - proven)


def _flag(column: Column) -> tuple[Verdict, Verdict] | None:
    """What true and false say, in a column of those or of the dates on which orders were cancelled."""
    name = " ".join(words(column.name))
    name = re.sub(r"^((is|was|has|order|payment|transaction|date) )+|( (flag|at|on|date|time|utc))+$", "", name)
    said = next((said for pattern, said in FLAGS.items() if re.fullmatch(pattern, name)), None)
    if said is None or column.mostly(f"(?i){TRUE}|{FALSE}", 0.95):
        return said
    is_dated = not column.filled or column.days is not None
    return said if is_dated and said[0] in (Verdict.CANCELLED, Verdict.FAILED) else None


def _read_flag(log: Log, column: Column, counts: Counter[str]) -> Judgement:
    if_true, if_false = _flag(column) or (Verdict.PURCHASE, Verdict.PURCHASE)
    true_or_dated = rf"(?i){TRUE}|(?!{PLACEHOLDER_DATE}){DATED}"
    said = {value: if_true if re.fullmatch(true_or_dated, value) else Verdict.PURCHASE for value in counts}
    said |= {value: if_false for value in counts if re.fullmatch(FALSE, value.lower())}
    marks = {value for value in said if said[value] >= Verdict.NOT_PURCHASE}
    # `pledge` may as well mark the payments on a pledge.
    if if_true == Verdict.PLEDGED or (column.mentions("paid") and _may_be_paid_later(log, column, marks)):
        return Judgement(said, set(), marks)
    return Judgement(said, marks, set())


def _may_be_paid_later(log: Log, column: Column, unpaid: set[str]) -> bool:
    """Sales on credit have a due date, or are unpaid only towards the end of the log."""
    if any(other.mentions(r"due|terms|invoice\w*") for other in log.sample.columns):
        return True
    days, is_unpaid = log["date"].days, np.isin(np.asarray(column.text.fill_null("")), list(unpaid))
    if days is None or not is_unpaid.any():
        return True
    return bool(is_unpaid.sum() > 3 and np.nanmin(days[is_unpaid]) > np.nanmedian(days))


def _outlives_the_order(log: Log, column: Column, counts: Counter[str], ended: set[str]) -> bool:
    """All payments of a former subscriber say cancelled, and most rentals say returned."""
    most = max(20, _MOST_ENDED * log.value_counts(column, log.source).total())
    if "active" in map(str.lower, counts) or sum(counts[value] for value in ended) > most:
        return True
    marks, customers, dates = log.sample.longer(column, log["customer"], log["date"])
    rows = np.lexsort((dates.labels if dates.days is None else dates.days, customers.labels))
    is_marked = np.asarray(pc.is_in(marks.text, pa.array(ended)))[rows]
    follows = (np.diff(customers.labels[rows]) == 0) & (np.diff(dates.day_labels[rows]) != 0) & is_marked[1:]
    repeats = (np.diff(marks.labels[rows]) == 0)[follows]
    # The same date of cancellation on two purchases is no chance, as the same word may be.
    return repeats.size >= (3 if column.days is None else 1) and bool(repeats.mean() > _RUN)


def _as_in_training(
    log: Log, column: Column, said: dict[str, Verdict], proven: set[str], doubted: set[str]
) -> tuple[set[str], set[str]]:
    """A few rows may hold less evidence than a model's training log did, so its decisions stand."""
    marks = {value: said[value].name.lower() for value in proven | doubted if said[value] >= Verdict.NOT_PURCHASE}
    trained = log.settings.remembered.get("statuses", {}).get(column.name, {})
    acted = {value for value, kind in marks.items() if trained.get(kind, value in proven)}
    outcomes = {kind: {value in acted for value in marks if marks[value] == kind} for kind in set(marks.values())}
    if decisions := {kind: both.pop() for kind, both in sorted(outcomes.items()) if len(both) == 1}:
        log.reading.choices.setdefault("statuses", {})[column.name] = decisions
    return acted, (proven | doubted) - acted
