"""An export means what its owner means: each kind of file reads like the plain log of the same purchases."""

import gzip
import json
import tempfile
import zipfile

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pytest
from exports import EMAILS, EXTRA, NUMBERED, PLAIN, RIGHT, ROWS, Read

from wtyd.data.reader import sample, text
from wtyd.data.reader.ids import is_id
from wtyd.data.store import spool
from wtyd.errors import WtydError


def lines(log=NUMBERED):
    """Each order as two lines of unequal amounts."""
    first = (log.amount * 0.3).round(2)
    parts = [log.assign(sku="A", part=first), log.assign(sku="B", part=(log.amount - first).round(2))]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


@pytest.mark.parametrize(
    ("column", "good", "bad", "rule"),
    [
        ("status", "wc-completed", "wc-cancelled", "cancelled"),
        ("Financial Status", "partially_refunded", "refunded", "refunded"),
        ("payment_state", "COMPLETE", "Payment Declined", "failed"),
        ("Zahlungsstatus", "Bezahlt", "Storniert", "cancelled"),
        ("how_it_went", "paid", "failed", "failed"),
        ("flag", None, "VOIDED", "cancelled"),
        ("Gift Type", "Pledge Payment", "Pledge", "pledged"),
        ("StageName", "Closed Won", "Pledged", "pledged"),
        ("event_type", "purchase", "view", "not_purchase"),
        ("Type", "Sale", "Refund", "refunded"),
        ("is_cancelled", False, True, "cancelled"),
        ("Captured", True, False, "failed"),
        ("voided", 0, 1, "cancelled"),
        ("Cancelled at", None, "2022-12-29 10:00", "cancelled"),
        ("Amount Refunded", 1.5, 77.0, "refunded"),
    ],
)
def test_rows_that_are_not_purchases(read, column, good, bad, rule):
    log = pd.concat([NUMBERED.assign(**{column: good}), EXTRA.assign(**{column: bad})])
    found = read(log)
    assert (found.histories, found.counts, len(found.warnings)) == (RIGHT, {rule: 3}, 1)
    assert f"Read {ROWS + 3} rows" in found.said
    assert 999 in read(log, rules_off="status").ids


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("subscription_status", ["active", "cancelled"]),
        ("shipping_status", ["delivered", "failed"]),
        ("refund_status", ["none", "declined"]),
        ("state", ["OK", "TX"]),
        ("category", ["Gift", "Draft"]),
        ("payment_type", ["cash", "bank draft"]),
        ("status", ["delivered", "shipped"]),
        ("order_type", ["Website Payment", "Shopping Cart Payment", "Click & Collect"]),
        ("type", ["Single", "Return"]),
        ("order_month", ["Jan 2022", "Feb 2022"]),
    ],
)
def test_other_statuses_raise_no_alarm(read, column, values):
    found = read(PLAIN.assign(**{column: np.resize(values, ROWS)}))
    assert (found.histories, found.warnings) == (RIGHT, [])


def test_unused_columns_may_hold_anything():
    odd = {"status": {"code": 1}, "currency": [1, 2], "email": b"\xff", "price": 1e17, "paid": np.array([1, 2])}
    assert Read(PLAIN.assign(**{name: [cell] * ROWS for name, cell in odd.items()})).histories == RIGHT


def test_a_doubtful_status_is_kept_and_named(read):
    assert read(PLAIN.assign(test=PLAIN.index % 2, refundable_amount=PLAIN.amount)).histories == RIGHT
    rentals = np.resize(["returned", "returned", "out"], ROWS)
    for marks in (
        rentals,
        np.where(PLAIN.customer_id % 3, "active", "cancelled"),
        np.resize(["paid", "pending", "X9"], ROWS),
    ):
        found = read(PLAIN.assign(status=marks))
        assert found.histories == RIGHT and "data.drop=status:" in found.warnings[0]


@pytest.mark.parametrize("name", ["Name", None])
def test_further_lines_follow_their_order(read, name):
    log = lines(pd.concat([NUMBERED.assign(status="paid"), EXTRA.assign(status="voided")], ignore_index=True))
    log = log.assign(status=log.status.where(log.sku == "A"), amount=log.pop("part"))
    log = log.assign(Name="#" + log.pop("order_id").astype(str)).drop(columns=["Name"] * (not name))
    found = read(log.sample(frac=1, random_state=0))
    assert (found.histories, found.counts["cancelled"]) == (RIGHT, 6)
    if name:
        assert read(log, keep="status:paid").histories == RIGHT


def test_a_failed_attempt_leaves_the_paid_one(read):
    log = pd.concat([NUMBERED.assign(status="failed")[:50], NUMBERED.assign(status="paid")])
    assert read(log).histories == RIGHT


@pytest.mark.parametrize(
    "settings",
    [
        {"keep": "Sales channel:web|app"},
        {"keep": {"sales_channel": ["Web", "app"]}},
        {"keep.sales_channel": ["web", "app"]},
        {"drop": ["sales_channel:staff", "sales_channel:"]},
        {"drop": {"order_id": [1, 2, 3]}},
    ],
)
def test_keeping_and_dropping_by_any_column(read, settings):
    others = EXTRA.assign(sales_channel=["staff", "staff", None], date="not yet")
    found = read(pd.concat([NUMBERED.assign(sales_channel=np.resize(["web", "app"], ROWS)), others]), **settings)
    assert (found.histories, found.counts) == (RIGHT, {"filtered": 3})


def test_filters_that_cannot_work(read):
    assert "names 'wbe', which 'via' lacks. It has 'web'" in read(PLAIN.assign(via="web"), drop="via:wbe").warnings[0]
    for settings, message in (
        ({"keep": "via"}, "a column and a value"),
        ({"drop": "way:web"}, "No column 'way'"),
        ({"keep": "via:app"}, "no purchases.* by data.keep"),
        ({"rules_off": "guest"}, "no rule 'guest'"),
    ):
        with pytest.raises(WtydError, match=message):
            read(PLAIN.assign(via="web"), **settings)


@pytest.mark.parametrize("guest", [0, None, "guest", 5])
def test_guests_are_told_apart_by_email(read, guest):
    forgot_to_log_in = (PLAIN.customer_id == 130) & PLAIN.duplicated("customer_id")
    ids = PLAIN.customer_id.astype(object).mask((PLAIN.customer_id < 120) | forgot_to_log_in, guest)
    log = PLAIN.assign(customer_id=ids, contact=EMAILS.mask(PLAIN.index % 2 == 0, EMAILS.str.upper()))
    found = read(log)
    assert found.histories == RIGHT and {"130", "p101@example.org"} <= set(found.ids)
    assert len(read(log, rules_off="guests").ids) <= 22


@pytest.mark.parametrize(("guest", "dropped"), [(0, True), (99999, True), ("Walk-in", True), (7, False)])
def test_one_id_for_all_guests(read, guest, dropped):
    log = pd.concat([PLAIN, PLAIN[:160].assign(customer_id=guest)])
    found = read(log)
    assert (found.histories == RIGHT, found.counts.get("guest_rows", 0)) == (dropped, 160 * dropped)
    assert f"{guest!r}" in found.warnings[-1] and "40% of the rows" in found.warnings[-1]
    assert "40% of the rows" in read(log, rules_off="guests").warnings[0]
    assert read(log, drop=f"customer_id:{guest}").histories == RIGHT


def test_several_tills_with_large_shares(read):
    tills = [PLAIN[start::5].assign(customer_id=start + 1) for start in range(2)]
    assert [warning.split()[2] for warning in read(pd.concat([PLAIN, *tills])).warnings] == ["1", "2"]


def test_a_real_customer_0_stays(read):
    assert read(PLAIN.assign(customer_id=PLAIN.customer_id - 101, email=EMAILS)).warnings == []
    daily = pd.DataFrame({"customer_id": 0, "date": PLAIN.date.unique(), "amount": 3.0})
    assert read(pd.concat([PLAIN, daily])).ids[0] == 0


def test_emails_fold_only_where_they_differ_in_case(read):
    emails = EMAILS.mask(
        (PLAIN.index % 2 == 0) & (PLAIN.customer_id < 120) | (PLAIN.customer_id == 125), EMAILS.str.title()
    )
    found = read(PLAIN.assign(customer_id=emails))
    assert found.histories == RIGHT and {"p101@example.org", "P125@Example.Org"} <= set(found.ids)
    assert len(read(PLAIN.assign(customer_id=emails), rules_off="email_case").ids) > 50
    assert read(pd.DataFrame({"customer_id": ["aB", "Ab"], "date": "2022-01-01"})).ids == ["Ab", "aB"]


@pytest.mark.parametrize("lasting", ["customer_unique_id", "Buyer Email", "person_key"])
def test_an_id_that_is_new_on_every_order(read, lasting, monkeypatch):
    monkeypatch.setattr(sample.Sample.__init__, "__defaults__", (5, None))  # so few rows that no one repeats in them
    log = lines(NUMBERED.assign(customer_id=NUMBERED.order_id * 7, **{lasting: EMAILS}))
    log = log.assign(amount=log.pop("part"))
    assert read(log).histories == RIGHT
    assert len(read(log, rules_off="customer_choice").ids) == ROWS


def test_one_time_buyers_are_not_merged_by_the_shops_own_account(read):
    assert len(read(PLAIN.assign(customer_id=range(ROWS), account_id=1)).ids) == ROWS


@pytest.mark.parametrize(
    "change",
    [
        lambda log: log.rename(columns={"amount": "order_total", "part": "line_total"}),
        lambda log: log.rename(columns={"part": "item_price"}).drop(columns="order_id"),
        lambda log: log.rename(columns={"amount": "Total"}).drop(columns="part"),
        lambda log: log.assign(unit_price=log.pop("part") / 2.2, qty=2),  # before tax
    ],
)
def test_an_orders_total_counts_once(read, change):
    log = change(lines()).sample(frac=1, random_state=0)
    found = read(log)
    assert (found.histories, found.counts["repeated_totals"]) == (RIGHT, ROWS)
    for settings in ({"amount_per": "row"}, {"rules_off": "order_totals"}):
        assert read(log, **settings).amounts.sum() == pytest.approx(2 * PLAIN.amount.sum())


def test_one_order_of_two_lines_is_enough_if_the_name_says_so(read):
    log = pd.concat([NUMBERED, NUMBERED[:1]])
    assert read(log.rename(columns={"amount": "Order Total"})).histories == RIGHT
    assert "Added up 'Total'" in read(log.rename(columns={"amount": "Total"})).warnings[0]


def test_lines_that_may_be_equal_by_right_are_added(read):
    log = lines().drop(columns="part")
    found = read(log)
    assert found.amounts.sum() == pytest.approx(2 * PLAIN.amount.sum()) and "amount_per=order_id" in found.warnings[0]
    assert read(log, amount_per="order_id").histories == RIGHT
    for tickets in (log.assign(amount=12.5), log.assign(ticket_price=log.amount), lines().assign(amount=lines().part)):
        found = read(tickets)
        assert (found.amounts.sum(), found.warnings) == (pytest.approx(tickets.amount.sum()), [])


def basket():
    random = np.random.default_rng(1)
    product, quantity = random.integers(12, size=ROWS), random.integers(1, 5, ROWS)
    unit = random.integers(300, 4000, 12)[product] / 100
    return PLAIN.drop(columns="amount").assign(sku=product, quantity=quantity), unit, (unit * quantity).round(2)


@pytest.mark.parametrize("without", [[], ["sku"]])
@pytest.mark.parametrize("count", ["quantity", "amount", "product_qty"])
def test_a_price_is_multiplied_only_if_it_is_a_units(read, without, count):
    log, unit, total = basket()
    log = log.drop(columns=without).rename(columns={"quantity": count})
    for price in (unit, total):
        assert read(log.assign(price=price)).amounts.sum() == pytest.approx(total.sum())
    assert count == "amount" or read(log.assign(price=unit)).warnings == []


def test_a_price_that_the_values_cannot_settle_is_named(read):
    found = read(PLAIN[:4].rename(columns={"amount": "item-price"}).assign(quantity=[1, 2, 1, 3]))
    assert found.warnings[0].startswith("Multiplied 'item-price' by 'quantity'")


def test_a_price_that_the_user_multiplies_is_only_doubted(read):
    log, _, total = basket()
    found = read(log.assign(price=total), price_column="price", quantity_column="quantity")
    assert found.amounts.sum() == pytest.approx(total @ log.quantity) and "a line's total" in found.warnings[0]


@pytest.mark.parametrize("name", ["pmt_amt", "Gross", "Gesamtbetrag", "Total incl. VAT", "gift_value", "totalPaid"])
def test_money_under_an_unusual_name(read, name):
    found = read(PLAIN.assign(tax_amount=1.5, items=2).rename(columns={"amount": name}))
    assert (found.histories, found.warnings) == (RIGHT, [])


def test_a_log_without_amounts_says_so(read):
    log = PLAIN.rename(columns={"amount": "x7"})
    assert read(log.assign(x7="€" + log.x7.astype(str))).histories == RIGHT
    found = read(log.assign(store_id=PLAIN.index))
    assert found.amounts is None and "data.amount_column to one of 'x7', or" in found.warnings[0]
    assert read(log.drop(columns="x7").assign(gift=PLAIN.index % 2)).amounts is None
    found = read(log.drop(columns="x7"))
    assert "no amounts" in found.said and not found.warnings


def test_a_customers_whole_spend_is_not_an_orders(read):
    log = PLAIN.assign(total=PLAIN.groupby("customer_id").amount.transform("sum")).rename(columns={"amount": "paid"})
    assert read(log).histories == RIGHT


def test_currencies(read):
    abroad = PLAIN.index % 5 == 4
    log = PLAIN.assign(amount=(PLAIN.amount * np.where(abroad, 160, 1)).round(2), ccy=np.where(abroad, "JPY", "eur"))
    for converted in (
        {"amount_eur": PLAIN.amount},
        {"booked_value": PLAIN.amount},
        {"fee": 0.3, "ledger_total": PLAIN.amount, "ledger_currency": "EUR"},
        {"amount": PLAIN.amount, "original_amount": log.amount},
    ):
        assert read(log.assign(**converted)).histories == RIGHT
    found = read(log.assign(base_price=log.amount * 1.2, original_price=log.amount * 1.3))
    assert found.amounts is None and "'amount' is in 2 currencies by 'ccy' (EUR, JPY)" in found.warnings[0]
    assert read(log, keep="ccy:EUR").amounts.sum() == pytest.approx(PLAIN.amount[~abroad].sum())
    assert read(log, rules_off="currencies").amounts.sum() == pytest.approx(log.amount.sum())
    assert read(PLAIN.assign(currency=np.resize(["EUR", "eur.", "€", None], ROWS))).warnings == []


def later(days):
    return (pd.to_datetime(PLAIN.date) + pd.to_timedelta(days, "D")).dt.strftime("%Y-%m-%d")


@pytest.mark.parametrize(
    ("others", "name"),
    [
        ({"date": later(3)}, "order_date"),
        ({"ship_date": later(2), "Due": later(30)}, "placed"),
        ({"created_at": PLAIN.groupby("customer_id").date.transform("min")}, "when"),
        ({"date": "2023-02-01"}, "paid_at"),
        ({"created_at": later(PLAIN.index % 9 + 1)}, "Close Date"),
        ({"First Order Date": PLAIN.groupby("customer_id").date.transform("min"), "updated": later(1)}, "day"),
    ],
)
def test_which_date_is_the_purchase(read, others, name):
    assert read(pd.DataFrame(others, PLAIN.index).join(PLAIN.rename(columns={"date": name}))).histories == RIGHT


def test_a_table_of_frequency_and_recency_is_no_log(read):
    with pytest.raises(WtydError, match="frequency and recency"):
        read(pd.DataFrame({"customer_id": [1], "frequency": 2, "recency": 30, "T": 40}))
    assert read(PLAIN.assign(frequency=2, recency=30, T=40)).histories == RIGHT


def test_a_choice_between_dates_is_told(read):
    log = PLAIN.assign(invoice_date=later(4), ship_date=later(2))
    assert read(log).warnings == ["Took 'date' for the date, not 'invoice_date'. To change that, set data.date_column."]
    assert read(log.rename(columns={"invoice_date": "order_date"}), rules_off="date_choice").histories == RIGHT
    with pytest.raises(WtydError, match="no date column"):
        read(PLAIN.rename(columns={"date": "birth_date"}))


@pytest.mark.parametrize("ticks", [1, 10**3, 10**6, 10**9])
def test_unix_times(read, ticks):
    log = PLAIN.assign(date=(pd.to_datetime(PLAIN.date).astype("datetime64[s]").astype("int64") + 82_800) * ticks)
    assert read(log).histories == read(log, date_format="unix").histories == RIGHT
    assert read(log, timezone="Asia/Tokyo").histories[0][0][0] == RIGHT[0][0][0] + 1


def nested(**more):
    return [{"customer": {"id": c}, "created_at": d, "total": str(a), **more} for c, d, a in PLAIN.to_numpy().tolist()]


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.to_json(orient=orient) for orient in ("records", "columns", "index", "split", "table")),
        PLAIN.to_json(orient="records", lines=True),
        json.dumps(PLAIN.to_dict("list")),
        json.dumps({"exported_at": "2023-01-01", "orders": nested()}, indent=1),
        json.dumps({"data": {"sales": nested(items=[{"sku": 1}])}}),
        "\n".join(map(json.dumps, nested(items=[{"sku": 1}], transactions=[{"amount": 1}]))),
        "".join(json.dumps(order, indent=2) for order in nested()),
        "\n".join(json.dumps({"data": nested()[start : start + 100], "next": 1}) for start in (0, 100, 200)),
    ],
    ids=lambda content: "",
)
def test_json(tmp_path, content):
    for data in (content.encode(), gzip.compress(content.encode("utf-16"))):
        (tmp_path / "export").write_bytes(data)
        assert Read(tmp_path / "export").histories == RIGHT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"customer":1,"date":"2022-01-01"}\n{"customer":2,\n', "line 3, is not JSON"),
        ('[{"customer":1,"date":"2022-01-01"},{"customer":2,"date":"x"}]', "record 2, column 'date'"),
        ("[]", "is empty"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: "",
)
def test_bad_json(tmp_path, content, message):
    (tmp_path / "export").write_text(content)
    with pytest.raises(WtydError, match=message):
        Read(tmp_path / "export")


def test_several_files_are_one_log(tmp_path):
    (folder := tmp_path / "exports").mkdir()
    PLAIN[:60].to_csv(folder / "q1.csv", index=False)
    PLAIN[60:120].iloc[:, ::-1].astype({"customer_id": float}).to_csv(folder / "q2.csv", index=False, sep=";")
    PLAIN[120:180].rename(columns=str.upper).assign(note="x").to_excel(folder / "q3.xlsx", index=False)
    PLAIN[180:].to_parquet(folder / "q4.parquet")
    PLAIN[:0].to_csv(folder / "q5.csv", index=False)
    files = sorted(folder.iterdir())
    (folder / "notes.pdf").write_bytes(b"%PDF\0")
    EXTRA.to_csv(folder / "refunds.csv", index=False)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for file in folder.iterdir():
            archive.write(file, f"exports/{file.name}")
    for source, skips in ((files, 0), (f"{folder}/q*", 0), (folder, 1), (tmp_path / "all.zip", 1)):
        found = Read(source)
        assert (found.histories, found.ids[0], len(found.warnings)) == (RIGHT, 101, skips)
    assert "notes.pdf'" in found.warnings[0] and "refunds.csv'" in found.warnings[0]
    assert Read([PLAIN[:9], PLAIN[9:]]).histories == RIGHT

    (folder / "q5.csv").write_text("customer_id,date,amount\n1,soon,1\n")
    with pytest.raises(WtydError, match=r"exports, q5\.csv, line 2, column 'date'"):
        Read(folder)
    (folder / "q5.csv").write_text("customer_id,created_at\n1,2020-01-01\n")
    with pytest.raises(WtydError, match=r"q5\.csv has the columns .* unlike"):
        Read(folder)


def test_sheets_with_one_header_are_one_log(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, rows in {"Spring": PLAIN[:99], "Returns": PLAIN[:5], "Autumn": PLAIN[90:]}.items():
            rows.to_excel(book, sheet_name=name, index=False)
    found = Read(tmp_path / "book.xlsx")
    assert (found.histories, found.counts) == (RIGHT, {"overlapping_rows": 9})
    assert "not 'Returns'" in found.warnings[1]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_overlapping_exports_count_once(tmp_path, suffix):
    log = pd.concat([NUMBERED, NUMBERED]).sort_index().assign(status="paid").rename(columns={"amount": "line_total"})
    log["line_total"] /= 2  # two equal lines in one file are not copies
    gone = EXTRA.rename(columns={"amount": "line_total"})
    exports = [
        log[:200],
        pd.concat([log[150:], gone.assign(status="paid")]),
        pd.concat([log, gone.assign(status="refunded")]),
    ]
    for number, rows in enumerate(exports):
        getattr(rows, f"to_{suffix}")(tmp_path / f"export{number}.{suffix}", index=False)
    found = Read(tmp_path)
    assert (found.histories, found.counts["overlapping_rows"], found.counts["refunded"]) == (RIGHT, 2 * ROWS + 50, 6)
    assert Read(tmp_path, rules_off="overlaps").amounts.sum() > 2 * PLAIN.amount.sum()


def test_overlapping_pages_of_a_list_by_customer():
    log = PLAIN.sort_values("customer_id")
    assert Read([log[:130], log[110:]]).histories == RIGHT


def test_two_shops_that_share_a_few_rows_by_chance():
    found = Read([PLAIN[::2], pd.concat([PLAIN[1::2], PLAIN[100:106:2]])])
    assert found.amounts.sum() == pytest.approx(PLAIN.amount.sum() + PLAIN.amount[100:106:2].sum())
    assert "Kept 3 rows that another file has too" in found.warnings[0]


def test_rules_see_every_row_of_a_log_larger_than_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 900)
    monkeypatch.setattr(spool, "HELD_BYTES", 4000)
    monkeypatch.setattr("wtyd.data.store.partition.PART_ROWS", 100)
    monkeypatch.setattr(sample.Sample.__init__, "__defaults__", (50, None))
    log = lines(pd.concat([NUMBERED.assign(status="paid"), EXTRA.assign(status="voided")], ignore_index=True))
    log = log.assign(status=log.status.where(log.sku == "A"), note=np.where(log.index == 400, "two\nlines", ""))
    log.to_csv(tmp_path / "log.csv", index=False)
    assert Read(tmp_path / "log.csv").histories == RIGHT


@pytest.mark.parametrize("bad", ["1,soon,1", "1,2022-01-01,1,1"])
def test_no_scratch_file_is_open_after_a_bad_row(tmp_path, monkeypatch, bad):
    """Windows cannot delete a folder that holds an open file."""
    monkeypatch.setattr(text, "_BLOCK_BYTES", 900)
    monkeypatch.setattr(spool, "HELD_BYTES", 0)
    (tmp_path / "log.csv").write_text(PLAIN.to_csv(index=False) + bad + "\n" + "1,2022-01-01,1\n" * 9000)
    still_open, cleanup = [], tempfile.TemporaryDirectory.cleanup

    def watched(folder):
        still_open.extend(file.path for file in psutil.Process().open_files() if folder.name in file.path)
        cleanup(folder)

    monkeypatch.setattr(tempfile.TemporaryDirectory, "cleanup", watched)
    with pytest.raises(WtydError, match=f"line {ROWS + 2}"):
        Read(tmp_path / "log.csv")
    assert still_open == []


def test_an_id_that_pandas_made_a_float_is_found():
    long = 2**62 + 12345
    for ids, wanted in (
        ([7, 12], 12.0),
        ([7, 12], "12.0"),
        (["7", "12"], 12.0),
        ([7, long], float(long)),
        (["a@b.c", "B@b.c"], "b@B.c"),
    ):
        assert is_id(pa.array(ids), wanted).tolist() == [False, True]
    with pytest.raises(WtydError, match="lost digits"):
        is_id(pa.array([long, long + 1]), float(long))
