"""Rows and money change only on proof. On suspicion nothing changes, and a warning names the column."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exports import EMAILS, EXTRA, NUMBERED, PLAIN, RIGHT, ROWS, Read
from hypothesis import given, settings
from hypothesis import strategies as st

from wtyd.data.reader.rules import catalog
from wtyd.data.settings import RULES
from wtyd.errors import WtydError

BARE = PLAIN.drop(columns="amount")
_random = np.random.default_rng(8)
COUNT = _random.integers(1, 5, ROWS)
SHARE = _random.choice([0, 0, 0.1, 0.25], ROWS)
NOISE = _random.random(ROWS)


def after(days, dates=PLAIN.date):
    return (pd.to_datetime(dates) + pd.to_timedelta(days, "D")).dt.strftime("%Y-%m-%d")


def some(usual, *rare):
    return np.where(NOISE < 0.2, np.resize(rare, ROWS), usual)


def total(found):
    return pytest.approx(np.nansum(found.amounts), abs=0.01)


def test_every_switch_has_a_rule_and_a_place_in_the_docs():
    rules = (*catalog.COLUMN_RULES, *catalog.ROW_RULES, *catalog.OUTLIER_RULES)
    assert {rule.switch for rule in rules} - {None} == set(RULES) - {"segments"}  # which is about scoring
    page = (Path(__file__).parents[2] / "docs" / "input.md").read_text(encoding="utf-8")
    assert set(RULES) <= set(re.findall(r"`(\w+)`", page))


SUBJECTS = ["exam", "warranty", "pass", "weather", "battery", "permit", "kyc", "newsletter", "sales_rep", "locker"]
ASPECTS = ["", "_status", "_result", "_type", "_flag", "_count", "_code", "_state", "_score", "_total", "_key"]
WORDS = "passed failed expired return returned cancelled void draft test ok valid active rejected pledge blue view"


@st.composite
def unrelated_columns(draw):
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    kind = draw(st.sampled_from(["words", "flags", "whole", "fractions"]))
    if kind in ("words", "flags"):
        words = st.lists(st.sampled_from([*WORDS.split(), None]), min_size=2, max_size=4, unique=True)
        values = draw(words if kind == "words" else st.sampled_from([(False, True), (0, 1), ("no", "yes")]))
        cells = random.choice(np.array(values, object), ROWS, p=random.dirichlet(np.ones(len(values))))
    else:
        cells = random.uniform(0, draw(st.sampled_from([1, 5, 300, 50_000])), ROWS)
        cells = np.ceil(cells).astype(int) if kind == "whole" else cells.round(2)
    return draw(st.sampled_from(SUBJECTS)) + draw(st.sampled_from(ASPECTS)), cells


CLEAN_LOGS = [
    PLAIN,
    NUMBERED,
    PLAIN.rename(columns={"amount": "price"}),
    BARE.assign(unit_price=PLAIN.amount / 2, quantity=2),
]


@settings(max_examples=200)
@given(st.sampled_from(range(len(CLEAN_LOGS))), unrelated_columns(), st.booleans())
def test_an_unrelated_column_changes_nothing(layout, column, comes_first):
    log = CLEAN_LOGS[layout].copy()
    log.insert(0 if comes_first else log.shape[1], *column)
    assert Read(log).histories == RIGHT


CANCELLED_ON = after(20, PLAIN.groupby("customer_id").date.transform("max")).where(PLAIN.customer_id % 5 == 0)
CAME_BACK = PLAIN.customer_id.isin([105, 110]) & (PLAIN.date > "2022-09")
DUE = after(45)


@pytest.mark.parametrize(
    ("columns", "setting"),
    [
        ({"smog_check_result": some("passed", "failed")}, "data.drop=smog_check_result:failed"),
        ({"brakes": some("ok", "failed")}, "data.drop=brakes:failed"),
        ({"status": some("valid", "used", "expired")}, "data.drop=status:"),
        ({"card_status": some("valid", "used", "expired")}, "data.drop=card_status:expired"),
        ({"visit_status": np.where(PLAIN.duplicated("customer_id"), "return", "first")}, "data.drop=visit_status:"),
        ({"deposit_status": some("paid", "refunded")}, "data.drop=deposit_status:refunded"),
        ({"pledge": some("N", "Y")}, "data.drop=pledge:Y"),
        ({"cancelled_at": CANCELLED_ON.mask(CAME_BACK)}, "data.keep=cancelled_at:"),
        ({"due": DUE, "paid": np.where(PLAIN.date.max() < DUE, "no", "yes")}, "data.drop=paid:no"),
        ({"paid": PLAIN.date < "2022-11-20"}, "data.drop=paid:"),
    ],
)
def test_a_word_about_something_else_is_only_doubted(read, columns, setting):
    found = read(PLAIN.assign(**columns))
    assert found.histories == RIGHT
    assert len(found.warnings) == 1 and setting in found.warnings[0]


def test_the_setting_in_a_doubt_acts_on_it(read):
    found = read(PLAIN.assign(cancelled_at=CANCELLED_ON), keep="cancelled_at:")
    assert found.counts == {"filtered": CANCELLED_ON.notna().sum()}


def test_money_that_was_paid_is_no_mere_pledge(read):
    log = PLAIN.assign(gift_type=some("Cash", "Pledge"))
    assert read(log.rename(columns={"amount": "amount_paid"})).histories == RIGHT
    assert read(log).counts == {"pledged": (NOISE < 0.2).sum()}


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [("ride_status", "completed", "cancelled"), ("gateway", "Approved", "Declined"), ("paid", True, False)],
)
def test_the_orders_own_status_still_acts(read, column, good, bad):
    assert total(read(PLAIN.assign(**{column: some(good, bad)}))) == PLAIN.amount[NOISE >= 0.2].sum()


def with_visits(column, bought, others, **filled):
    """The plain log's purchases among three times as many other events."""
    visits = pd.concat([BARE.assign(date=after(-shift)) for shift in (1, 2, 3)])
    visits[column] = np.resize(others, len(visits))
    return pd.concat([BARE.assign(**{column: bought}, **filled), visits]).sort_values("date")


@pytest.mark.parametrize(
    "log",
    [
        with_visits("event", "transaction", ["view", "addtocart"], transactionid=NUMBERED.order_id),
        with_visits("behavior_type", "buy", ["pv", "cart", "fav"]),
        with_visits("behavior_type", 4, [1, 2, 3], order_id=NUMBERED.order_id),
        with_visits("event_name", "purchase", ["scroll", "session_start", "add_payment_info"], revenue=PLAIN.amount),
        with_visits("event", "Order Completed", ["Signed Up", "Wish Added"], revenue=PLAIN.amount).fillna(0),
        with_visits("schritt", "kauf", ["ansicht", "korb"], umsatz=PLAIN.amount),
    ],
)
def test_only_the_purchases_among_events_count(read, log):
    found = read(log)
    assert [days for days, _ in found.histories] == [days for days, _ in RIGHT]
    assert found.counts == {"not_purchase": 3 * ROWS}


def test_events_that_prove_nothing_are_named(read):
    found = read(with_visits("action", "buy", ["like", "share"]))
    assert "not_purchase" not in found.counts and "data.keep=action:" in found.warnings[0]
    assert read(PLAIN.assign(event=some("concert", "gala"))).warnings == []
    assert "not_purchase" not in read(PLAIN.assign(till=some("web", "van"), amount=PLAIN.amount[NOISE >= 0.2])).counts


PRICE = PLAIN.amount
NET = (PRICE * (1 - SHARE)).round(2)


@pytest.mark.parametrize(
    ("columns", "paid"),
    [
        ({"list_price": PRICE, "standard_cost": (PRICE * NOISE).round(2)}, PRICE),
        ({"price": PRICE, "total_cost": (PRICE * NOISE).round(2)}, PRICE),
        ({"SalesAgentKey": 270 + COUNT, "Price": PRICE}, PRICE),
        ({"sales_territory": 10 + 30 * COUNT, "fare": PRICE}, PRICE),
        ({"UnitPrice": PRICE, "Quantity": COUNT, "Discount": SHARE}, PRICE * COUNT * (1 - SHARE)),
        ({"unit_price": PRICE, "qty": COUNT, "discount_pct": SHARE * 100}, PRICE * COUNT * (1 - SHARE)),
        ({"unit_price": PRICE, "qty": COUNT, "discount": [f"{s:.0%}" for s in SHARE]}, PRICE * COUNT * (1 - SHARE)),
        ({"Quantity": COUNT, "Unit Price": PRICE, "Net Price": NET, "Unit Cost": PRICE / 2}, NET * COUNT),
        ({"Sales": NET, "Quantity": COUNT, "Discount": SHARE}, NET),
        ({"ticket": NUMBERED.order_id, "count": COUNT, "price": 7.5}, 7.5 * COUNT),
        ({"seats": COUNT, "seat_price": 7.5}, 7.5 * COUNT),
        ({"nights": COUNT, "price_per_night": PRICE}, PRICE * COUNT),
        ({"price": PRICE, "basket_total": (PRICE * COUNT + 3).round(2)}, PRICE * COUNT + 3),
    ],
)
def test_what_was_paid(read, columns, paid):
    found = read(BARE.assign(**columns))
    assert (total(found), found.warnings) == (paid.sum(), [])


@pytest.mark.parametrize(
    ("columns", "advice", "setting", "paid"),
    [
        ({"fare": PRICE, "passengers": COUNT}, "'passengers'", {"quantity_column": "passengers"}, PRICE * COUNT),
        (
            {"price": PRICE, "discount": COUNT},
            "discount_column=discount",
            {"discount_column": "discount"},
            PRICE - COUNT,
        ),
        ({"price": PRICE, "annual_spend": NOISE * 900}, "'annual_spend'", {"amount_column": 4}, NOISE * 900),
    ],
)
def test_a_column_that_may_change_the_money_is_named(read, columns, advice, setting, paid):
    log = BARE.assign(**columns)
    found = read(log)
    assert found.histories == RIGHT and any(advice in warning for warning in found.warnings)
    assert total(read(log, **setting)) == paid.sum()


def test_a_discount_is_not_taken_off_twice_or_against_the_users_word(read):
    prices = np.array([8, 20, 50, 90])[COUNT - 1]
    log = BARE.assign(sku=COUNT, unit_price=prices * (1 - SHARE), quantity=1, discount=SHARE)
    assert total(read(log)) == log.unit_price.sum()
    assert total(read(log.assign(unit_price=prices), discount_column="none")) == prices.sum()


def test_a_few_rows_in_another_currency_lose_only_their_amounts(read):
    found = read(PLAIN.assign(currency=np.where(PLAIN.index == 9, "CAD", "USD")))
    assert (total(found), found.counts) == (PRICE.drop(9).sum(), {"no_amount": 1})
    assert "Only USD was read" in found.warnings[0]
    assert "data.keep=currency:USD" in read(PLAIN.assign(currency=some("USD", "CAD"))).warnings[0]


def test_a_firm_with_many_buyers_is_one_customer(read):
    buyers = PLAIN[::4].assign(customer_id=7, email=[f"buyer{row % 25}@works.example" for row in range(0, ROWS, 4)])
    found = read(pd.concat([PLAIN.assign(email=EMAILS), buyers]))
    assert len(found.ids) == len(RIGHT) + 1 and "data.customer_column=email" in found.warnings[0]


def test_a_commuter_whose_id_is_0_stays(read):
    rides = pd.DataFrame({"customer_id": 0, "date": pd.bdate_range("2022-03-01", periods=120).repeat(2), "amount": 2})
    found = read(pd.concat([PLAIN, rides.astype({"date": str})]))
    assert found.ids[0] == 0 and "data.drop=customer_id:0" in found.warnings[0]


@pytest.mark.parametrize("name", ["original_order_date", "acquisition_purchase_date"])
def test_a_customers_first_date_is_not_the_orders(read, name):
    found = read(PLAIN.assign(**{name: PLAIN.groupby("customer_id").date.transform("min")}))
    assert (found.histories, found.warnings) == (RIGHT, [])


def test_a_clock_is_not_a_date(read):
    days = (pd.to_datetime(PLAIN.date) - pd.Timestamp(0)).dt.days - 19_000
    log = PLAIN.drop(columns="date").assign(DAY=days, TRANS_TIME=100 * (6 + 4 * COUNT) + (60 * NOISE).astype(int))
    assert read(log, time_unit="1d").histories == [([day - 19_000 for day in days], spent) for days, spent in RIGHT]
    with pytest.raises(WtydError, match=r"column 'DAY'.*data\.time_unit"):
        read(log)


RETURNED = NUMBERED[::6]
REFUNDS = RETURNED.assign(date=after(9, RETURNED.date), amount=-(RETURNED.amount / 2).round(2))
KEPT = Read(PLAIN.assign(amount=PRICE.add(REFUNDS.amount, fill_value=0).round(2))).histories


@pytest.mark.parametrize(
    "log",
    [
        pd.concat([NUMBERED, REFUNDS]),
        pd.concat([NUMBERED.assign(type="Sale"), REFUNDS.assign(type="Refund", amount=-REFUNDS.amount)]),
        pd.concat([NUMBERED, REFUNDS.assign(parent_id=REFUNDS.order_id, order_id=REFUNDS.order_id + 9000)]),
    ],
    ids=["negative", "typed", "with a number of its own"],
)
def test_a_late_refund_is_taken_off_its_order(read, log):
    found = read(log.sample(frac=1, random_state=0))
    assert (found.histories, found.counts, found.warnings) == (KEPT, {"netted_refunds": len(REFUNDS)}, [])
    assert read(log, rules_off="late_refunds").amounts.sum() > PRICE.sum() + REFUNDS.amount.sum() + 500


def test_refunds_with_no_order_number_are_told_and_netted_on_request(read):
    log = pd.concat([NUMBERED, REFUNDS]).drop(columns="order_id")
    found = read(log)
    assert f"{total(found).expected - log.amount.sum():,.2f}, or " in found.warnings[0]
    assert "data.refunds=customer" in found.warnings[0]
    assert total(read(log, refunds="customer")) == log.amount.sum()

    days = pd.date_range("2022-01-01", periods=5).astype(str)
    log = pd.DataFrame({"customer_id": [1, 1, 1, 1, 2], "date": days, "amount": [30, 10, -25, 8, -4]})
    found = read(log, refunds="customer")
    assert found.amounts.tolist() == [15, 0, 8] and "purchases by 4.00" in found.warnings[-1]


def test_a_log_is_read_as_its_models_was(tmp_path):
    def read_with(log, remembered):
        log.to_csv(tmp_path / "log.csv", index=False, sep=";", decimal=",")
        return Read(tmp_path / "log.csv", remembered)

    log = BARE.assign(date=pd.to_datetime(PLAIN.date).dt.strftime("%d/%m/%Y"), price=(PRICE * COUNT).round(2))
    log = log.assign(quantity=COUNT, status=some("new", "failed", "paid"), result=np.roll(some("ok", "failed"), 1))
    memory = read_with(log, {}).memory
    few = pd.DataFrame({"customer_id": 1, "date": ["01/02/2023", "03/02/2023", "04/02/2023"], "price": "1.250"})
    few = few.assign(quantity=2, status=["paid", "failed", "paid"], result=["ok", "ok", "failed"])
    assert read_with(few, memory).histories == [([19389, 19391], [1250, 1250])]
    with pytest.raises(WtydError, match=r"data\.date_order"):
        read_with(few, {})
    assert read_with(EXTRA, memory).columns["amount"] == "amount"


def test_late_refunds_are_found_in_parquet(tmp_path):
    pd.concat([NUMBERED, REFUNDS]).to_parquet(tmp_path / "log.parquet", index=False, row_group_size=50)
    assert Read(tmp_path / "log.parquet").histories == KEPT


def test_blank_rows_and_a_footer_are_no_evidence(read):
    log = pd.concat([NUMBERED, REFUNDS], ignore_index=True)
    assert read(log.reindex(np.arange(0, len(log), 0.5))).histories == KEPT
    log = BARE.assign(unit_price=PRICE, qty=COUNT, discount=SHARE)
    footer = log[["unit_price", "qty", "discount"]].sum().to_frame().T
    assert total(read(pd.concat([log, footer]))) == (PRICE * COUNT * (1 - SHARE)).sum()


def test_a_service_may_fail_and_be_paid_but_not_be_cancelled(read):
    log = PLAIN.assign(repair_status=some("completed", "failed", "cancelled")).rename(columns={"date": "repair_date"})
    found = read(log)
    assert found.counts == {"cancelled": (log.repair_status == "cancelled").sum()}
    assert "data.drop=repair_status:failed" in found.warnings[-1]


def test_columns_that_are_passed_over_are_named_in_a_note(read):
    found = read(PLAIN.assign(plan_status=some("active", "cancelled"), quantity=COUNT))
    assert (found.histories, found.warnings) == (RIGHT, [])
    assert "data.drop=plan_status:" in found.said and "to allow for 'quantity' already" in found.said
