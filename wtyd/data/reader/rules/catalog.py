"""Every rule by which an export is understood, in the order in which they run. docs/input.md has them for users."""

from wtyd.data.reader.log import Log
from wtyd.data.reader.rules import (
    amounts,
    currencies,
    events,
    identities,
    marks,
    outliers,
    prices,
    refunds,
    repeats,
    roles,
    statuses,
)
from wtyd.data.reader.rules.rule import Rule

_CHOICE = "Took {chosen!r} for the {role}, not {others}. To change that, set data.{role}_column."
_KEPT = "Kept {rows:,} of the rows, whose {column!r} is {values}. To leave out what is no purchase, set "

# fmt: off
# The columns are chosen by their names and the first rows.
COLUMN_RULES = (
    Rule("customer_choice", roles.customer_under_another_name, Log.assign, doubt=_CHOICE),
    Rule("date_choice", roles.clock_for_a_date, Log.assign,
        acted="Took {clock!r} for a time of day, and not for the date.",
        routine=True),
    Rule("date_choice", roles.purchase_date, Log.assign, doubt=_CHOICE),
    Rule("customer_choice", roles.id_new_on_every_order, Log.assign,
        acted="Took {customer!r} for the customer, since {passed!r} is new on every order. To change that, set "
        "data.customer_column.",
        doubt="Many a {other!r} has several values of {chosen!r}, which were taken for several customers. If they are "
        "one, set data.customer_column={other}."),
    Rule("amount_choice", amounts.money_under_another_name, Log.assign,
        doubt="Took {chosen!r} for the amount. If it was not paid, set data.amount_column to a column or to none."),
    Rule("amount_choice", amounts.count_called_amount, Log.assign,
        acted="Took {quantity!r} for a count of items, and {price!r} for the money. To change that, set "
        "data.amount_column."),
    Rule("amount_choice", amounts.customers_whole_spend, Log.assign,
        acted="Took {amount!r} for the amount, since {passed!r} is the same on all orders of a customer. To change "
        "that, set data.amount_column."),
    Rule("amount_choice", prices.total_beside_price, Log.assign),
    Rule("amount_choice", prices.quantity_under_another_name, Log.assign,
        doubt="Took {price!r} for all that was paid. If it is the price of one, and {counts} says how many, set "
        "data.quantity_column; if not, set data.amount_column={price}."),
    Rule("amount_choice", prices.price_of_the_line, Log.assign,
        acted="Took {amount!r} for a line's total, and did not multiply it by {count!r}. If it is a unit's price, set "
        "data.price_column and data.quantity_column.",
        doubt="Multiplied {price!r} by {count!r}. If it is a line's total, set data.amount_column."),
    Rule("amount_choice", prices.given_price_of_the_line,
        doubt="{price!r} seems to be a line's total already. If so, give it as data.amount_column instead."),
    Rule("amount_choice", prices.price_after_discounts, Log.assign,
        acted="Took {chosen!r} for what was paid, since it is {passed!r} less a discount.",
        routine=True),
    Rule("amount_choice", prices.discount, Log.assign,
        acted="Took the share {discount!r} off {money!r}. To stop that, set data.discount_column=none.",
        doubt="Did not take {discount!r} off {money!r}, though {rows:,} of the first rows have one. To take it off, "
        "set data.discount_column={discount}; if it is off already, set that to none.",
        routine=True),
    Rule("amount_choice", prices.counted_in_the_amount,
        acted="Took {amount!r} to allow for {parts} already. If not, set data.price_column with data.quantity_column "
        "or data.discount_column.",
        routine=True),
    Rule(None, amounts.no_money,
        acted="The log has no amounts, so no revenue is forecast.",
        doubt="Found no amounts, so no revenue is forecast. Set data.amount_column to one of {numeric}, or to none.",
        routine=True),
    Rule("amount_choice", amounts.rival_money, doubt=_CHOICE),
    Rule(None, roles.rival_names, doubt=_CHOICE),
)

# These look at all rows, as they were written.
ROW_RULES = (
    Rule("overlaps", repeats.several_files, repeats.compare_files),
    Rule("order_totals", repeats.repeated_total, repeats.count_totals_once,
        acted="Counted {amount!r} once for each {per!r}, whose lines all repeat it. To add them up, set "
        "data.amount_per=row.",
        doubt="Added up {amount!r}, though it is the same on all rows of a customer's {per!r}. If it is the order's "
        "total, set data.amount_per={per}; if not, set data.amount_per=row."),
    Rule(None, marks.users_filters, marks.leave_out,
        doubt="data.{setting} names {value!r}, which {column!r} lacks. It has {held}.",
        by_part=True),
    Rule("late_refunds", refunds.unsigned_refunds, refunds.negate_refunds,
        acted="Took {money!r} for money paid back where {column!r} is {values[0]!r}.",
        routine=True),
    Rule("status", events.events, events.keep_purchase_events,
        acted="Took {column!r} for the kind of event: {values} is no purchase. To choose the purchases yourself, set "
        "data.keep={column}:VALUE.",
        doubt=_KEPT + "data.keep={column}:VALUE.",
        routine=True),
    Rule("status", statuses.statuses, marks.leave_out,
        acted="A row is no purchase if its {column!r} is {values}. To keep it, set data.rules_off=status.",
        doubt=_KEPT + "{fix}.",
        routine=True),
    Rule("status", statuses.statuses_of_other_things,
        acted="{column!r} is not the order's own status. To leave rows out by it, set data.drop={column}:VALUE.",
        routine=True),
    Rule("status", refunds.refunded_in_full, marks.leave_out,
        acted="A row is no purchase if its {column!r} is all of {amount!r}. A smaller refund is not taken off.",
        routine=True),
    Rule("currencies", currencies.converted_column, Log.assign, "{mixed}, so {chosen!r} was read instead."),
    Rule("currencies", currencies.few_foreign_rows, currencies.blank_foreign_amounts,
        acted="{mixed}. Only {main} was read, so the amount is unknown in {foreign:,} of the rows. To count those, "
        "set data.amount_column to a column in one currency."),
    Rule("currencies", currencies.no_main_currency, Log.assign,
        acted="{mixed}, so no amounts were read and no revenue is forecast. Set data.amount_column to a column in "
        "one currency, or data.keep={currency}:{main}.",
        doubt="{mixed}, and was added up as it is. To read one, set data.keep={currency}:{main}."),
    Rule("late_refunds", refunds.tied_refunds, refunds.tie_refunds,
        acted="A refund is taken off the sale with its {order!r}. To stop that, set data.rules_off=late_refunds.",
        routine=True, by_part=True),
    Rule("guests", identities.guests_with_emails, identities.tell_guests_apart,
        acted="Told guests apart by {email!r} in {rows:,} of the rows, where {ids}. To stop that, set "
        "data.rules_off=guests.",
        doubt="Kept {id!r} as one customer, since most of its {emails:,} emails are at a domain of its own. To count "
        "each person, set data.customer_column={email}."),
    Rule("email_case", identities.emails_in_several_cases, identities.lower_emails,
        acted="Took {emails:,} of the emails, written in several cases, for one customer each, in lower case. To keep "
        "them apart, set data.rules_off=email_case.",
        by_part=True),
)

# These compare ids and dates once all rows have been converted.
OUTLIER_RULES = (
    Rule("guests", identities.one_id_for_all_guests, identities.leave_out_guests,
        acted="Took the id {id!r}, with {share:.0%} of the rows, for all guests. If it is one customer, set "
        "data.rules_off=guests."),
    Rule("big_customers", identities.implausibly_large_customers,
        doubt="The customer {id!r} has {share:.0%} of the rows. If that id stands for many people, set "
        "data.drop={customer}:{id}."),
    Rule(None, outliers.absurd_dates, outliers.leave_out_outliers, by_part=True),
    Rule("stray_dates", outliers.stray_dates, outliers.leave_out_outliers, "{sentence}", "{sentence}", by_part=True),
)
# fmt: on
