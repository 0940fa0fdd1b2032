"""Refunds: a column of refunded money, and rows of their own that an order number ties to a sale."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import BadCell, as_text, is_text
from wtyd.data.reader.columns import KEY
from wtyd.data.reader.log import Log
from wtyd.data.reader.numbers import Numbers, are_negative
from wtyd.data.reader.rules.marks import BLANK, Mark
from wtyd.data.reader.rules.rule import Findings, Proof
from wtyd.data.reader.rules.status_words import FALSE, TRUE, Verdict, meaning
from wtyd.data.reader.rules.statuses import KIND, status_columns
from wtyd.data.reader.sample import Column, combined
from wtyd.data.reader.table import Cells, Changed

_NOT_REFUNDED = r"converted|id|date|at|tax|qty|quantity|is|count|remaining|max|available|eligible|requested|days"


def refunded_column(log: Log) -> Column | None:
    """The column of how much of the amount was refunded."""
    for column in log.spare if "amount" in log.roles and not log["amount"].mentions("net") else ():
        if column.mentions("refund(s|ed)?") and not column.mentions(_NOT_REFUNDED):
            is_flag = column.mostly(f"(?i){TRUE}|{FALSE}", 1) and not column.mentions("amount|total|value")
            if not column.filled or (column.has_numbers and not is_flag):
                return column
    return None


def refunded_in_full(log: Log) -> Findings:
    if not (column := refunded_column(log)):
        return
    positions = [column.position, log["amount"].position]
    marks = [log.settings.decimal] if log.settings.decimal else ["point", "comma"]

    def judge(cells: Cells) -> np.ndarray:
        text = as_text(cells[column.position])
        verdicts = np.where(text.is_null(), BLANK, 0)
        some = np.flatnonzero(pc.match_substring_regex(text, "[1-9]").fill_null(False))
        for mark in marks:
            try:
                refund, amount = (np.asarray(Numbers(mark, "").read(cells[each].take(some))) for each in positions)
            except BadCell:
                continue
            verdicts[some[abs(abs(refund) - amount) < 0.005]] = Verdict.REFUNDED
            break
        return verdicts

    yield Proof(column=column, amount=log["amount"], mark=Mark(positions, judge, is_shared=bool(log.order)))


def unsigned_refunds(log: Log) -> Findings:
    """Rows whose type is Refund though their amount is positive, beside the sale of the same order number."""
    for column in status_columns(log) if log.money else ():
        if not column.mentions(KIND):
            continue
        values = [v for v in log.value_counts(column, log.source) if v and meaning(v) == Verdict.REFUNDED]
        is_refund = np.asarray(pc.is_in(column.text, pa.array(values, pa.string())))
        is_signed = any((each.numbers[is_refund] < 0).any() for each in (log.money, log.roles.get("quantity")) if each)
        if not is_refund.any() or is_signed:
            continue
        orders = combined(log["customer"].labels, log.order.labels) if log.order else np.full(column.size, -1)
        is_tied = np.isin(orders[is_refund], orders[~is_refund & (orders >= 0)]).mean() > 0.5
        if is_tied or (log.settings.refunds == "customer" and any("refund" in value.lower() for value in values)):
            yield Proof(column=column, values=values, money=log.money)


def negate_refunds(log: Log, column: Column, values: list[str], money: Column) -> None:
    def negated(cells: Cells) -> Cells:
        amounts = cells[money.position]
        is_refund = np.asarray(pc.is_in(as_text(cells[column.position]), pa.array(values))) & ~are_negative(amounts)
        minus = pc.replace_substring_regex(amounts, r"^\+?(.*\d)", r"-\1") if is_text(amounts) else pc.negate(amounts)
        return cells | {money.position: pc.if_else(is_refund, minus, amounts)}

    log.table = Changed(log.table, [column.position, money.position], negated)


def tied_refunds(log: Log) -> Findings:
    """Negative rows in a log with order numbers. A refund with a number of its own may name the sale's beside it."""
    if not log.money or not log.order:
        return
    if any(log.table.has_negatives(each.position) for each in (log.money, log.roles.get("quantity")) if each):
        others = [column for column in log.spare if column is not log.order and column.mentions(f"{KEY}|order|invoice")]
        naming = (column for column in others if _names_other_orders(log, column))
        yield Proof(order=log.order, reference=log.decided("the sale of a refund", lambda: next(naming, None)))


def _names_other_orders(log: Log, column: Column) -> bool:
    """Whether refunds hold in it the number of another row's order of the same customer."""
    assert log.money and log.order
    is_refund = (log.money.numbers < 0) & (column.labels >= 0)
    sales, named = (pc.binary_join_element_wise(log["customer"].text, _bare(c.text), "\0") for c in (log.order, column))
    is_found = pc.is_in(named.filter(is_refund), sales.filter(~(log.money.numbers < 0)), skip_nulls=True)
    return bool(2 * is_found.true_count > len(is_found))


def _bare(numbers: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(as_text(numbers), r"\.0$", "")


def tie_refunds(log: Log, order: Column, reference: Column | None) -> None:
    log.has_tied_refunds = True
    if reference and (money := log.money):

        def renumbered(cells: Cells) -> Cells:
            named = pc.if_else(are_negative(cells[money.position]), _bare(cells[reference.position]), None)
            return cells | {order.position: pc.coalesce(named, _bare(cells[order.position]))}

        log.table = Changed(log.table, [order.position, reference.position, money.position], renumbered)
