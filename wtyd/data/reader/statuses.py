"""The columns and words by which an export marks rows that are not purchases."""

import functools
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pyarrow as pa

from wtyd.data.reader.columns import mentions, words
from wtyd.data.reader.sample import Sample, variety


class Verdict(IntEnum):
    """From NOT_PURCHASE on a row is left out, and counted under the name of its highest verdict."""

    PURCHASE, UNKNOWN, DOUBTFUL, NOT_PURCHASE, PLEDGED, FAILED, CANCELLED, REFUNDED, FILTERED = range(9)


# The first pattern that a value holds decides. German, French, Spanish, Italian, Portuguese and Dutch follow English.
_MEANINGS = (
    (
        Verdict.PURCHASE,
        r"partial\w*|part|partly|teil\w*|partiel\w*|parcial\w*|parzial\w*|deels|gedeeltelijk|won|"
        r"pledge (payment|paid|pay|fulfil\w*)|(payment|paid|fulfilled) (on |of )?pledge|"
        r"(not|no|non|never) (refund|cancel|return|void|fraud|error|chargeback)\w*|return (customer|visit|trip|ticket)",
    ),
    (
        Verdict.DOUBTFUL,
        r"(refund|cancel|return)\w* (request|pending|fail|denied|declined|rejected|cancel|revers)\w*|"
        r"(pending|requested) (refund|cancel|return)\w*|(delivery|shipping|email|sync) (fail|error)\w*",
    ),
    (
        Verdict.REFUNDED,
        r"refund(ed)?|return(ed)?|reversed|reversal|charged? ?back|credit (note|memo)|dispute lost|(ruck)?erstattet|"
        r"retoure|gutschrift|rembourse\w*|(reembolsad|devuelt|rimborsat|estornad|devolvid)[oa]|terugbetaald",
    ),
    (Verdict.CANCELLED, r"cancel\w*|void\w*|deleted|trash\w*|storn\w*|abgebrochen|annul\w*|anulad[oa]|geannuleerd"),
    (
        Verdict.FAILED,
        r"fail\w*|declined?|denied|rejected|refusee?d?|unsuccessful|not successful|error\w*|expired|blocked|bounced|"
        r"fraud\w*|uncollectible|abandoned|requires payment method|insufficient|timed out|fehlgeschlagen|abgelehnt|"
        r"echoue\w*|echec|(fallid|rechazad|fallit|rifiutat|recusad)[oa]|mislukt",
    ),
    (Verdict.PLEDGED, r"pledged?|promised|soft credit|write off|written off|closed lost|prospect\w*"),
    (
        Verdict.NOT_PURCHASE,
        r"^((wc )?(checkout |auto )?draft|test( order)?|quote|quotation|estimate|payout|withdrawal|click|"
        r"(page|product|item)? ?view(ed| item)?|(add ?to ?|remove from )?cart|begin checkout)$",
    ),
    (
        Verdict.DOUBTFUL,
        r"pending|unpaid|not (paid|\w+ed)|hold|awaiting|waiting|incomplete|disputed?|unavailable|uncaptured|overdue|"
        r"past due|scheduled|requires|in kind|offen|ausstehend|attente|pendiente|pendente",
    ),
    (
        Verdict.PURCHASE,
        r"paid|complete\w*|succe\w*|captured|settled|approved|accepted|cleared|confirmed|delivered|(un)?shipped|"
        r"(un)?fulfilled|processed|processing|invoiced?|received|posted|closed|done|ok|authori[sz]ed|dispatched|sent|"
        r"sale|purchased?|order(ed)?|placed|payment|charged?|donation|gift|cash|active|bezahlt|abgeschlossen|"
        r"versendet|geliefert|payee?|terminee?|livree?|(pagad|completad|entregad|enviad|pagat|aprovad|concluid)[oa]|"
        r"pago|entregue|betaald|voltooid",
    ),
)
_STATUS = r"\w*status|result|outcome|stage|statut|situacao"
_STATE = r"state|etat|estado|stato"  # which may as well be part of an address
_KIND = r"type|kind|event|action|typ|art|tipo"
_OF_AN_ORDER = r"order|transaction|txn|trans|tran|gift|donation|record|document|doc|entry|sale|invoice|name|payment"
_OF_SOMETHING_ELSE = (
    r"customer|client|user|donor|member\w*|account|contact|subscri\w*|recurring|plan|marital|email|sms|marketing|"
    r"consent|kyc|verification|avs|cvc|cvv|address|risk|review|product|stock|inventory|campaign|sync|export|tax|"
    r"payout|transfer|acknowledg\w*|receipt|survey|previous|prior|last|reason|notes?|comments?|employment|loyalty|vip"
)
_DELIVERY = r"ship\w*|deliver\w*|fulfil\w*|courier"
_AFTERMATH = r"refund\w*|return\w*|disputed?|chargeback"
_NOT_A_REFUND = r"converted|id|date|at|tax|qty|quantity|is|count|remaining|max|available|eligible|requested|days"
_FLAGS = {  # a column of true and false: what it says when true, and when false
    r"cancell?ed|cancel|cancell?ation|void|voided|deleted|storniert|storno": (Verdict.CANCELLED, Verdict.PURCHASE),
    r"failed|declined": (Verdict.FAILED, Verdict.PURCHASE),
    r"(fully )?refunded|refund|returned|reversed|charged back": (Verdict.REFUNDED, Verdict.PURCHASE),
    r"test|test mode|test order": (Verdict.NOT_PURCHASE, Verdict.PURCHASE),
    r"pledged?": (Verdict.PLEDGED, Verdict.PURCHASE),
    r"paid|captured|success|successful|succeeded|livemode": (Verdict.PURCHASE, Verdict.FAILED),
}
_TRUE, _FALSE = r"true|t|yes|y|1|1\.0|x|ja|wahr|oui|vrai|si", r"false|f|no|n|0|0\.0|nein|falsch|non|faux"


@dataclass(frozen=True)
class Status:
    column: int
    judge: Callable[[str], Verdict]  # of a filled cell
    blank: Verdict = Verdict.PURCHASE
    worded: bool = True
    only: pa.Array | None = None  # if given, all other values are judged alike
    first_line: bool = True  # whether a blank cell takes the verdict of another line of its order


@functools.lru_cache(1 << 12)
def meaning(value: str) -> Verdict:
    text = " ".join(words(value))
    return next((verdict for verdict, pattern in _MEANINGS if re.search(rf"\b({pattern})\b", text)), Verdict.UNKNOWN)


def _known_meaning(value: str) -> Verdict:
    return Verdict.PURCHASE if meaning(value) == Verdict.UNKNOWN else meaning(value)


def find_statuses(sample: Sample, taken: list[int], customer: int, date: int) -> list[Status]:
    found = []
    for column in sample.columns:
        name = sample.names[column]
        of_an_order = re.search(r"(order|payment|transaction|charge|invoice|gift) status$", " ".join(words(name)))
        if column in taken or mentions(name, "last|previous|prior" if of_an_order else _OF_SOMETHING_ELSE):
            continue
        if status := _flag(sample, column) or _worded(sample, column):
            found.append(_checked(sample, status, customer, date))
    return found


def refund_column(sample: Sample, amount: int | None) -> int | None:
    """The column of how much of the amount was refunded."""
    for column in sample.columns if amount is not None and not mentions(sample.names[amount], "net") else ():
        name = sample.names[column]
        if mentions(name, "refund(s|ed)?") and not mentions(name, _NOT_A_REFUND):
            is_flag = sample.mostly(column, f"(?i){_TRUE}|{_FALSE}", 1) and not mentions(name, "amount|total|value")
            if not sample.filled(column) or (sample.numbers(column) is not None and not is_flag):
                return column
    return None


def _flag(sample: Sample, column: int) -> Status | None:
    """A column of true and false, or of the dates on which orders were cancelled."""
    name = " ".join(words(sample.names[column]))
    name = re.sub(r"^((is|was|has|order|payment|transaction|date) )+|( (flag|at|on|date|time|utc))+$", "", name)
    yes, no = next((said for pattern, said in _FLAGS.items() if re.fullmatch(pattern, name)), (None, None))
    if yes is None or no is None:
        return None
    if sample.mostly(column, f"(?i){_TRUE}|{_FALSE}", 0.95):
        return Status(
            column, lambda cell: no if re.fullmatch(_FALSE, cell.lower()) else _if_true(cell, yes), worded=False
        )
    if yes in (Verdict.CANCELLED, Verdict.FAILED) and (not sample.filled(column) or sample.days(column) is not None):
        dated = r"(?!0000|0001|1900|1970|9999).*\d.*\d.*\d"
        return Status(column, lambda cell: yes if re.match(dated, cell) else _if_true(cell, yes), worded=False)
    return None


def _if_true(cell: str, verdict: Verdict) -> Verdict:
    return verdict if re.fullmatch(_TRUE, cell.lower()) else Verdict.PURCHASE


def _worded(sample: Sample, column: int) -> Status | None:
    """A column named as a status or as a kind of row, or any other whose values are plainly statuses."""
    name = sample.names[column]
    named = mentions(name, _STATUS)
    if not named and not sample.mostly(column, r"\D*"):
        return None
    values, sizes = sample.text(column).drop_null().value_counts().flatten()
    if len(values) > 40:
        return None
    if mentions(name, f"{_DELIVERY}|{_AFTERMATH}"):  # a delivery or a refund may fail, and the purchase stand
        final = {"refunded": Verdict.REFUNDED, "fully refunded": Verdict.REFUNDED}
        if mentions(name, _AFTERMATH):
            final |= dict.fromkeys(("full", "lost", "returned"), Verdict.REFUNDED)
        else:
            final |= dict.fromkeys(("cancelled", "canceled"), Verdict.CANCELLED)
        return Status(column, lambda cell: final.get(" ".join(words(cell)), Verdict.PURCHASE)) if named else None
    if named:
        return Status(column, meaning)
    counts = Counter[Verdict]()
    for value, size in zip(values.to_pylist(), sizes.to_pylist(), strict=True):
        counts[meaning(value) if len(words(value)) <= 4 else Verdict.UNKNOWN] += size
    unknown = counts[Verdict.UNKNOWN] / counts.total()
    if mentions(name, _STATE) and unknown < 0.3:
        return Status(column, meaning)
    is_kind = mentions(name, _KIND) and all(mentions(word, f"{_KIND}|{_OF_AN_ORDER}") for word in words(name))
    spelled = " ".join(values.to_pylist())
    if is_kind:  # a Return among Singles is a ticket
        plain = counts[Verdict.PURCHASE] or counts[Verdict.PLEDGED] or mentions(spelled, "refund")
    elif mentions(spelled, "failed|declined|cancell?ed|voided|refunded"):
        plain = unknown < 0.3 and (counts[Verdict.PURCHASE] or sample.filled(column) < 0.5)
    else:
        plain = unknown < 0.05 and mentions(spelled, "paid|complete.*|succe.*|settled|approved|delivered")
    return Status(column, _known_meaning) if plain else None


def _checked(sample: Sample, status: Status, customer: int, date: int) -> Status:
    """With the marks that may describe something else than an order only doubted.

    A former subscriber's payments all say cancelled, an old membership expired, and most rentals returned.
    """
    values = sample.text(status.column).dictionary_encode()
    spelled, is_flag = values.dictionary.to_pylist(), not status.worded

    def ends(cell: str) -> bool:
        return status.judge(cell) > Verdict.DOUBTFUL and (is_flag or mentions(cell, r"cancell?ed|expired|returned"))

    marked = np.array([*map(ends, spelled), False])[values.indices.fill_null(-1)]
    if not marked.any():
        return status
    customers, days = sample.labels(customer), sample.day_labels(date)
    repeaters = (variety(customers, np.where(marked, days, -1)) > 0) & (variety(customers, days) > 1)
    always = variety(customers, np.where(marked, -1, days)) == 0
    if (
        "active" in map(str.lower, spelled)
        or marked.sum() > max(20, 0.45 * len(marked))
        or (repeaters.sum() >= 3 and always[repeaters].mean() > 0.9)
    ):
        return replace(status, judge=lambda cell: Verdict.DOUBTFUL if ends(cell) else status.judge(cell))
    return status
