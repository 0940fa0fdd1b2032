"""Logs of all that visitors did, in which only some events are purchases."""

import re
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import as_text, without_markers
from wtyd.data.reader.columns import consists_of, listing, mentions, simplify, words
from wtyd.data.reader.log import Log
from wtyd.data.reader.rules.marks import Mark, leave_out, mark_by_value
from wtyd.data.reader.rules.roles import ORDER_KEY
from wtyd.data.reader.rules.rule import Doubt, Findings, Proof
from wtyd.data.reader.rules.status_words import Verdict, meaning
from wtyd.data.reader.rules.statuses import KIND
from wtyd.data.reader.sample import Column, distinct
from wtyd.data.reader.table import counted

_EVENT = r"event\w*|action\w*|behaviou?r\w*|activity|interaction"
_BUYING = r"purchased?|buy|bought|transaction|order(ed)?|sale|conversion|payment|paid|donation|donated|booking"
_COMPLETED = r"complete\w*|success\w*|succeeded|placed?|confirmed|made|in|app|ecommerce|web|online|product|item"
_BROWSING = r"\w*view(ed|s)?|click\w*|\w*cart|impression|search|session|log ?in"
_MOST_EVENTS = 100
_WITH_MONEY = 0.8  # of the purchases' rows: a few may lack their amounts
_FEWEST_WITHOUT_MONEY = 10  # rows: fewer may lack their amounts by accident


def event_columns(log: Log) -> list[Column]:
    """Those named for events, and words that hold a purchase or stand beside amounts that are mostly blank."""

    def may_be_events(column: Column) -> bool:
        if not (_is_named(column) or column.mostly(r"\D*")) or distinct(column.labels) > _MOST_EVENTS:
            return False
        if _is_named(column) or (log.money and log.money.filled < 0.5):
            return True
        return any(map(_is_buying, column.text.drop_null().unique().to_pylist()))

    return list(filter(may_be_events, log.unfiltered))


def _is_named(column: Column) -> bool:
    return column.mentions(f"{_EVENT}|{KIND}") and consists_of(column.name, f"{_EVENT}|{KIND}|name|code|id|user|hit")


def _is_buying(value: str) -> bool:
    """`order_completed` is a purchase, and `view_order` or `add_payment_info` is not."""
    if mentions(value, "checkout") and mentions(value, r"complete\w*|success\w*"):
        return True
    return mentions(value, _BUYING) and consists_of(value, f"{_BUYING}|{_COMPLETED}")


def events(log: Log) -> Findings:
    for column in event_columns(log):
        counts = Counter({value: rows for value, rows in log.value_counts(column, log.source).items() if value})
        buying = set(filter(_is_buying, counts))
        browsing = {value for value in counts if mentions(value, _BROWSING) and len(words(value)) <= 3} - buying
        is_of_events = column.mentions(_EVENT)
        purchases = _only_ones_with_money(log, column, counts, buying)
        is_funnel = buying and browsing and (_is_named(column) or set(counts) == buying | browsing)
        was_funnel = buying and not log.money and log.settings.remembered.get("events") == column.name
        if purchases or is_funnel or was_funnel:
            purchases = (purchases or _with_money(log, column, counts) or buying) - browsing
            # A refund is netted, and a cancellation is counted as such.
            verdicts = {v: max(meaning(v), Verdict.NOT_PURCHASE) for v in counts if v not in purchases}
            verdicts |= {v: meaning(v) for v in purchases if meaning(v) > Verdict.NOT_PURCHASE}
            if verdicts:
                mark = mark_by_value(log, column, verdicts, is_shared=False)
                yield Proof(column=column, mark=mark, values=listing(sorted(verdicts), 6))
            unexplained = purchases - buying - set(verdicts) if buying else set()
        elif (is_of_events and (buying or not log.money)) or (browsing and _is_named(column) and not log.money):
            unexplained = {value for value in counts if meaning(value) < Verdict.NOT_PURCHASE} - buying
        else:
            continue
        if unexplained and len(counts) > 1:
            yield Doubt(column=column, rows=sum(counts[v] for v in unexplained), values=listing(sorted(unexplained), 6))
        if log.event:
            return


def keep_purchase_events(log: Log, column: Column, mark: Mark, **_: object) -> None:
    log.event, log.reading.choices["events"] = column, column.name
    leave_out(log, mark)


def _only_ones_with_money(log: Log, column: Column, counts: Counter[str], buying: set[str]) -> set[str]:
    """The events whose rows carry money while no other's do, unless that may be a channel that lacks its amounts."""
    paying = _with_money(log, column, counts)
    others = set(counts) - paying
    rows = sum(counts[value] for value in others)
    is_mostly_others = len(others) > 1 and 2 * rows > counts.total()
    are_orders = any(meaning(value) in (Verdict.PURCHASE, Verdict.DOUBTFUL) for value in others)  # such as pending
    is_explained = column.mentions(_EVENT) or (not are_orders and (buying or is_mostly_others))
    return paying if rows >= _FEWEST_WITHOUT_MONEY and is_explained and buying <= paying else set()


def _with_money(log: Log, column: Column, counts: Counter[str]) -> set[str]:
    """The values that have an amount, or else an order number, if the rest never do. Otherwise none."""
    keys = (each for each in log.spare if re.fullmatch(ORDER_KEY, simplify(each.name)))
    if not (receipt := log.money or next(keys, None)):
        return set()
    # A zero is a free purchase, except in a column of events that has a word for buying.
    pattern = r"[1-9]" if column.mentions(_EVENT) and any(map(_is_buying, counts)) else r"\w"

    def carries(cells: pa.Array) -> pa.Array:
        return pc.match_substring_regex(without_markers(as_text(cells)), pattern).fill_null(False)

    if not carries(receipt.text).false_count:
        return set()
    batches = log.source.batches([column.position, receipt.position])
    paid = counted(values.filter(carries(cells)) for values, cells in batches)
    paying = {value for value in counts if paid[value]}
    is_exact = sum(paid[value] for value in paying) >= _WITH_MONEY * sum(counts[value] for value in paying)
    return paying if is_exact and paying != set(counts) else set()
