"""What the columns and rows of an export mean. The rules are in docs/exports.md."""

from pathlib import Path
from typing import NamedTuple

import pyarrow.compute as pc

from wtyd.data.reader import columns
from wtyd.data.reader.amounts import amount_columns
from wtyd.data.reader.currencies import Currencies
from wtyd.data.reader.identities import Guests
from wtyd.data.reader.order_totals import repeats_total
from wtyd.data.reader.purchases import Screen
from wtyd.data.reader.roles import customer_and_date, email_columns, order_column
from wtyd.data.reader.sample import Sample
from wtyd.data.reader.table import PART, Spooled, Table
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings


class Interpretation(NamedTuple):
    table: Table  # of purchases alone, with guests told apart
    roles: dict[str, int]  # the position of the customer and the date, and of the amount or the price and quantity
    order: int | None  # the column that the rows of one order share, if rows are to be compared
    totals: bool  # whether the amount is the whole order's
    emails: bool  # whether ids may be emails in several cases


def interpret(table: Table, settings: LogSettings, scratch: Path, reading: Reading) -> Interpretation:
    """Columns are chosen by the first rows. Statuses, guests and currencies are then looked for in all."""
    sample, names = Sample(table, settings), table.columns
    customer, date = customer_and_date(sample, settings, reading)
    keys = {"customer": customer, "date": date}
    amounts = amount_columns(sample, keys, settings, reading)
    per = settings.amount_per if settings.amount_per != "row" else None
    order = columns.only(names, per, "data.amount_per", table.name) if per else order_column(sample, customer, date)
    emails = email_columns(sample) if len(names) > len(keys | amounts) and settings.applies("guests") else []
    email = [column for column in emails if column != customer][:1]
    screen, currencies = Screen(sample, keys | amounts, order, settings), Currencies(sample, keys | amounts)

    totals = bool(per)
    if "amount" in amounts and not settings.amount_per and settings.applies("order_totals"):
        totals = repeats_total(sample, keys | amounts, order, reading)
    compared = date if totals and order is None else order if totals or table.parts else None
    if not table.typed:
        wanted = [column for name in settings.stored_covariates for column in columns.named(names, name)]
        wanted += [*(keys | amounts).values(), *email, *screen.needed, *currencies.needed, *[PART] * bool(table.parts)]
        table = Spooled(table, wanted + ([] if compared is None else [compared]), scratch)
    table = screen.over(table, reading)
    if settings.applies("currencies"):
        amounts = currencies.settle(table, amounts, bool(settings.amount_column or settings.price_column), reading)
    if email:
        table = Guests.over(table, sample, customer, email[0], reading)
    cased = settings.applies("email_case") and pc.match_substring(sample.text(customer), "@").true_count > 0
    return Interpretation(table, keys | amounts, compared, totals and bool(amounts), cased)
