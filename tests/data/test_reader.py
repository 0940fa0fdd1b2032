"""An ordinary export reads like its clean twin; an ambiguous one names the column, line and value."""

import bz2
import contextlib
import datetime as dt
import decimal
import gzip
import sqlite3
import time
import uuid
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from wtyd.data.settings import LogSettings
from wtyd.data.store.prepare import open_store
from wtyd.errors import WtydError

CLEAN = "customer_id,date,amount\nZoë,2009-11-06,1234.5\nZoë,2009-11-25,7\nAl,2010-01-02,0.25\n"
HISTORIES = {"Al": [("2010-01-02", 0.25)], "Zoë": [("2009-11-06", 1234.5), ("2009-11-25", 7.0)]}


def histories(source, **settings):
    with open_store(source, LogSettings(**settings)) as store:
        block = store.block(0)
    times = [pd.Timestamp(round(t * 86400e3), unit="ms").isoformat(" ") for t in block.times]
    times = [t.removesuffix(" 00:00:00") for t in times]
    rows = times if block.amounts is None else list(zip(times, block.amounts.tolist(), strict=True))
    return {id: rows[block.offsets[i] : block.offsets[i + 1]] for i, id in enumerate(block.ids.to_pylist())}


def summary(source, **settings):
    with open_store(source, LogSettings(**settings)) as store:
        return store


@pytest.fixture
def log(tmp_path):
    def write(content, name="orders.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def column(log):
    """A log whose dates, amounts or ids are the given cells."""

    def write(name, *cells):
        table = {"customer_id": range(len(cells)), "date": "2020-01-01"} | {name: cells}
        return log(pd.DataFrame(table).to_csv(index=False))

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", " , ", "   ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n", "\n  \n")),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Orders, all shops\n\nExported,2011-01-01,\n" + CLEAN,
        CLEAN + "Total,,1241.75\n",
        CLEAN + "3 rows\n",
        CLEAN.replace("Al,", "\ufeffcustomer_id,date,amount\nAl,"),
        CLEAN.replace("amount", "amount,note").replace(",7", ',7,"two\nlines, ""quoted"""'),
        CLEAN.replace(",1234.5", ', "1,234.5"'),
        CLEAN.replace("customer_id,date,amount", "Customer ID,Created at,Total (EUR)"),
        CLEAN.replace("customer_id,date,amount", "CUST,InvoiceDate,sales"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        bz2.compress(CLEAN.encode()),
    ],
    ids=lambda content: "",
)
def test_spellings_of_a_file(log, content):
    assert histories(log(content)) == HISTORIES


def test_zip_and_a_stated_encoding(tmp_path):
    with zipfile.ZipFile(tmp_path / "orders.zip", "w") as archive:
        archive.writestr("orders.csv", "customer,date\nЮлия,2020-01-01".encode("cp1251"))
    assert histories(tmp_path / "orders.zip", encoding="cp1251") == {"Юлия": ["2020-01-01"]}
    assert "Windows-1252" in summary(tmp_path / "orders.zip").warnings[0]


def test_workbook_with_a_cover_sheet_titles_and_mixed_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Orders")
    for row in (
        ["Sales"],
        [],
        ["Customer", "Date", "Total"],
        ["Zoë", dt.datetime(2009, 11, 6, 9, 30), "1,234.50"],
        ["Zoë", 40142, 7],
        ["Al", "2010-01-02", 0.25],
    ):
        sheet.append(row)
    book.save(path := tmp_path / "orders.xlsx")
    assert histories(path) == HISTORIES
    book.copy_worksheet(sheet)["B5"] = "soon"
    book.save(path)
    assert histories(path, sheet="orders") == HISTORIES
    for settings in ({}, {"sheet": 3}):
        with pytest.raises(WtydError, match="sheet 'Orders Copy', row 5, column 'Date': 'soon' is not a date"):
            histories(path, **settings)


def test_a_stray_cell_in_the_far_corner_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ500000"] = "x"
    book.save(tmp_path / "orders.xlsx")
    with pytest.raises(WtydError, match="reaches cell ZZ500000"):
        histories(tmp_path / "orders.xlsx")


def test_columns_by_position_and_quantity_times_price(log):
    path = log('a,3,2020-01-01,2.5\na,-1,2020-01-01,2.5\nb,"1,000",2020-01-02,1.5\n')
    columns = {"customer_column": 1, "date_column": 3, "quantity_column": 2, "price_column": 4}
    assert histories(path, header=False, **columns) == {"a": [("2020-01-01", 5)], "b": [("2020-01-02", 1500)]}
    for settings in (columns, {}):
        with pytest.raises(WtydError, match=r"data\.header=false"):
            histories(path, **settings)


def test_the_choice_of_columns_is_reported_and_can_be_overridden(log):
    path = log("Email,Customer ID,InvoiceDate,Quantity,UnitPrice\nx,5,2020-01-01,2,3\n")
    store = summary(path)
    assert store.reading["columns"] == {
        "customer": "Customer ID",
        "date": "InvoiceDate",
        "price": "UnitPrice",
        "quantity": "Quantity",
    }
    assert "not 'Email'" in store.warnings[0]
    assert histories(path, customer_column="email", amount_column="none") == {"x": ["2020-01-01"]}


@pytest.mark.parametrize(
    "cells",
    [
        ("2009/11/6", "2009.11.25"),
        ("20091106", "20091125"),
        ("11/6/2009", "11/25/2009"),
        ("06.11.2009", "25.11.2009"),
        ("06/11/09", "25/11/09"),
        ("09-11-06", "09-11-25"),
        ("6112009", "25112009"),
        ("6-Nov-09", "25-NOV-09"),
        ("Friday, November 6th, 2009", "25. November 2009"),
        ("6 de noviembre de 2009", "2009年11月25日"),
        ("40123", "40142.75"),
        ("2009-11-06T23:59:59.999Z", "2009-11-25T00:00:00Z"),
        ("2009-11-06 23:30:00 -0800", "2009-11-25T00:30+09:00"),
        ("2009-11-06 23:30:00 -0800", "2009-11-25 00:30:00.5 +0900"),
        ("2009-11-06 23:30:00 UTC", "2009-11-25"),
        ("11/6/2009 11:59 PM", "11/25/2009 12:00:00 am"),
        ("Fri Nov  6 10:00:00 EST 2009", "Wed Nov 25 2009 10:00:00 GMT+0100 (CET)"),
        ("20091106T101500Z", "20091125101500"),
    ],
)
def test_spellings_of_dates(column, cells):
    assert histories(column("date", *cells)) == {0: ["2009-11-06"], 1: ["2009-11-25"]}


@pytest.mark.parametrize(
    ("cell", "settings", "expected"),
    [
        ("01/02/2020", {"date_order": "dmy"}, "2020-02-01"),
        ("01/02/2020", {"date_order": "mdy"}, "2020-01-02"),
        ("1/13/2020 12:05 AM", {}, "2020-01-13 00:05:00"),
        ("1/13/2020 1:05:07.25 p.m.", {}, "2020-01-13 13:05:07.250000"),
        ("2020-01-01T23:30:00-05:00", {"timezone": "UTC"}, "2020-01-02 04:30:00"),
        ("2020-07-01T23:30:00Z", {"timezone": "Europe/Berlin"}, "2020-07-02 01:30:00"),
        ("2020-07-01 23:30", {"timezone": "Europe/Berlin"}, "2020-07-01 23:30:00"),
        ("1600000000", {"date_format": "unix"}, "2020-09-13 12:26:40"),
        ("3654.5", {"date_format": "excel"}, "1910-01-01 12:00:00"),
        ("2020|032", {"date_format": "%Y|%j"}, "2020-02-01"),
        ("1.428571", {"time_unit": "w"}, "1970-01-11"),
        ("0.5", {"time_unit": "1d"}, "1970-01-01 12:00:00"),
    ],
)
def test_date_settings(column, cell, settings, expected):
    assert histories(column("date", cell), period=None, **settings) == {0: [expected]}


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="needs tzset")
def test_the_machines_zone_changes_nothing(monkeypatch):
    stamps = pd.to_datetime(["2020-01-01 23:30"])
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Pacific/Auckland")
        time.tzset()
        for dates in (stamps, stamps.tz_localize("America/New_York"), stamps.astype(str)):
            assert histories(pd.DataFrame({"customer_id": 1, "date": dates})) == {1: ["2020-01-01"]}
    time.tzset()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (("$1,234.50", "US$ 7", "1e2"), [1234.5, 7, 100]),
        (("1.234,50 €", "7,-", "EUR 1.000"), [1234.5, 7, 1000]),
        (("1\u202f234,5", "12 kr.", "1 000 000"), [1234.5, 12, 1e6]),
        (("CHF 1'234.50", "Rs. 1,23,456", "$ -"), [1234.5, 123456, 0]),
        (("1,234", "2.5", "\uff17"), [1234, 2.5, 7]),
        (("n/a", "#DIV/0!", ""), [np.nan] * 3),
    ],
)
def test_spellings_of_amounts(column, cells, expected):
    amounts = [rows[0][1] for rows in histories(column("amount", *cells)).values()]
    np.testing.assert_array_equal(amounts, expected)


def test_spellings_of_refunds(column):
    store = summary(column("amount", "5", "-$1.50", "$-2", "(3.00)", "4.00-", "\u22125"))
    assert (store.customers, store.reading["counts"]["unmatched_refunds"]) == (1, 5)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (("10", "9"), [9, 10]),
        (("007", "7", "NA", "null"), ["7", "NA", "007", "null"]),
        (("17850.0", "", "12.0"), [12, 17850]),
        (("1.10", "1.1"), ["1.1", "1.10"]),
        (("9223372036854775807", "-9"), [-9, 9223372036854775807]),
        (("9223372036854775808", "1"), ["1", "9223372036854775808"]),
    ],
)
def test_ids_in_text(column, cells, expected):
    assert list(histories(column("customer_id", *cells))) == expected


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([17850.0, np.nan, 12.0], [12, 17850]),
        (pd.array([2**60 + 1, None], "Int64"), [2**60 + 1]),
        (pd.array(["10", None, "9"], "string"), ["9", "10"]),
        (pd.Categorical([3, 1, None]), [1, 3]),
        (np.array([2**63, 1], np.uint64), ["1", str(2**63)]),
        ([1, "a", 2.0, None], ["1", "2", "a"]),
        ([decimal.Decimal(5)], [5]),
        ([uuid.UUID(int=1)], [str(uuid.UUID(int=1))]),
    ],
)
def test_ids_in_a_dataframe(ids, expected):
    assert list(histories(pd.DataFrame({"customer_id": ids, "date": "2020-01-01"}))) == expected


def test_typed_sources(log, tmp_path):
    frame = pd.read_csv(log(CLEAN), parse_dates=["date"])
    before = frame.copy()
    table = pa.Table.from_pandas(frame)
    pq.write_to_dataset(table.set_column(1, "date", table["date"].cast(pa.date32())), tmp_path / "by_day", ["date"])
    (tmp_path / "by_day" / "_SUCCESS").touch()
    for source in (
        frame,
        frame.set_index("customer_id"),
        frame.convert_dtypes(dtype_backend="pyarrow"),
        frame.assign(date=frame["date"].dt.date),
        frame.assign(date=frame["date"].dt.as_unit("ns")),
        frame.assign(date=frame["date"].dt.to_period("D")),
        frame.assign(date=[20091106, 20091125, 20100102]),
        frame.assign(date=[20091106.0, 20091125.0, 20100102.0]),
        frame.assign(amount=[decimal.Decimal(str(amount)) for amount in frame["amount"]]),
        frame.astype("category"),
        table,
        table.to_batches()[0],
        tmp_path / "by_day",
    ):
        assert histories(source) == HISTORIES
    pd.testing.assert_frame_equal(frame, before)


def test_every_rule_is_counted_and_told(log):
    sound = "".join(f"1,2020-01-{day:02d},1\n" for day in range(1, 21))
    odd = ",2020-01-01,1\n2,,1\n2,NULL,1\n2,1970-01-01,1\n2,9999-12-31,1\n2,0000-00-00,1\n2,2090-01-01,1\n"
    store = summary(log("customer_id,date,amount\n" + sound + odd + "3,2020-01-01,-1\n1,2020-01-01,\n,,\n"))
    counts = {rule: count for rule, count in store.reading["counts"].items() if count}
    left_out = {"no_customer": 1, "no_date": 2, "absurd_date": 4, "unmatched_refunds": 1}
    assert counts == left_out | {"blank_rows": 1, "no_amount": 1, "merged_rows": 1}
    assert (store.reading["rows"], store.reading["purchases"], store.customers) == (30, 20, 1)
    assert (len(store.warnings), len(store.notes)) == (4, 8)
    assert store.warnings[0] == "Left out 1 row with no customer."


def test_doubts_are_voiced(column):
    assert "Took 'NULL' for one customer" in summary(column("customer_id", "1", "NULL")).warnings[0]
    assert "amounts in $ and €" in summary(column("amount", "$1", "€2")).warnings[0]


def test_a_lone_late_date_is_kept_but_doubted(column):
    store = summary(column("date", *["2019-03-01", "2019-04-01"] * 100, "2029-03-01"))
    assert store.customers == 201
    assert "jumps from 2019-04-01 to a few rows from 2029-03-01" in store.warnings[0]


@pytest.mark.parametrize(
    ("name", "cells", "message"),
    [
        (
            "date",
            ("01/01/2020", "01/02/2020"),
            r"line 3, column 'date': '01/02/2020' .* data\.date_order=dmy",
        ),
        ("date", ("13/01/2020", "01/14/2020"), r"line 3, column 'date': '01/14/2020' does not have the"),
        ("date", ("2020-01-01", "2020-02-30"), r"line 3, column 'date': '2020-02-30' is not a date"),
        ("date", ("15/03/19", "15/04/20"), r"data\.date_order=dmy or data\.date_order=ymd"),
        ("date", ("2020-01-01 25:00",), "is not a date"),
        ("date", ("12", "15.5"), r"line 2, column 'date': '12' is a plain number.*data\.time_unit"),
        ("amount", ("5", "1,234"), r"line 3, column 'amount': '1,234' could hold .*data\.decimal"),
        ("amount", ("1.5", "1,5"), r"line 3, column 'amount': '1,5' has a decimal comma, unlike '1.5'"),
        ("amount", ("5", "12k"), r"line 3, column 'amount': '12k' is not a number"),
        ("amount", ("1e999",), "is larger than"),
        ("customer_id", ("1", "1.23457E+15"), "line 3.*a spreadsheet has rounded"),
        ("customer_id", ("x" * 1001,), "too long for an id"),
    ],
)
def test_doubtful_cells_are_located(column, name, cells, message):
    with pytest.raises(WtydError, match=message):
        histories(column(name, *cells))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("customer_id,date\n", "no purchases"),
        ("customer_id,date\n1,NULL\n", "no purchases.*1 row with no date"),
        ("who,date\n1,2020-01-01\n", r"no customer column.*data\.customer_column to one of 'who', 'date'"),
        ("customer_id,date,date\n1,2020-01-01,2020-01-02\n", "Columns 2 and 3"),
        (CLEAN + "Al,2010-01-03,1,5\n", "line 5, has 4 cells where 3 are expected"),
        ('customer,date,note\n1,2020-01-01,"oops\n2,2020-01-01,\n', "line 2, has an unclosed quote"),
        ('customer,date,note\n1,2020-01-01,"a\n2,2020-01-01,"b"\n', "line 2, has an unclosed quote"),
        (CLEAN.encode() + b"\xff,2020-01-01,1\n", "line 5, is not utf-8"),
        (b"\x01\x02\x00\x03" + b"a" * 20, "zero byte"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot unpack"),
        (b"PAR1 and no more", "Cannot read .* as Parquet"),
        (b"PK\x03\x04 and no more", "Cannot unpack"),
        (b"\xd0\xcf\x11\xe0 and no more", "as a workbook"),
        ("x" * 2_000_000, "over 1 MB long"),
    ],
    ids=lambda value: "",
)
def test_bad_files_get_one_line(log, content, message):
    with pytest.raises(WtydError, match=message) as raised:
        histories(log(content))
    assert "\n" not in str(raised.value)


def test_bad_sources(tmp_path):
    rounded = pd.DataFrame({"customer_id": [1.0, 1e17], "date": "2020-01-01"})
    for source, message in (
        (tmp_path / "absent.csv", "no file or folder"),
        (tmp_path, "is empty"),
        ([1, 2], "Cannot read a list"),
        (rounded, "row 2, column 'customer_id'.*too large for a float"),
        (rounded[:0], "no purchases in the DataFrame"),
    ):
        with pytest.raises(WtydError, match=message):
            histories(source)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"date_ordre": "dmy"}, r"Did you mean data\.date_order"),
        ({"date_order": "dym"}, "dmy or mdy or ymd"),
        ({"period": 7}, "needs a positive number and a unit"),
        ({"timezone": "Mars/Olympus"}, "a zone name"),
        ({"encoding": "rot13"}, "an encoding such as"),
        ({"header": "maybe"}, "true or false"),
        ({"amount_column": "a", "price_column": "b"}, "not both"),
        ({"cycle_end": "2020-11-03"}, r"need data\.format=fec"),
    ],
)
def test_bad_settings(mapping, message):
    with pytest.raises(WtydError, match=message):
        LogSettings.from_mapping(mapping)


def test_settings_take_what_hydra_gives():
    given = {"period": "none", "covariates": ["a", 2], "sheet": 2, "time_unit": "w", "delimiter": "tab"}
    expected = LogSettings(period=None, covariates=("a", "2"), sheet="2", time_unit="1w", delimiter="\t")
    assert LogSettings.from_mapping(given) == expected


def test_sparks_timestamps_are_in_utc(tmp_path):
    rows = pa.table({"customer_id": [1], "date": [dt.datetime(2020, 1, 1, 23, 30)]})
    pq.write_table(rows, tmp_path / "log.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert histories(tmp_path / "log.parquet") == {1: ["2020-01-01"]}
    assert histories(tmp_path / "log.parquet", timezone="Asia/Tokyo") == {1: ["2020-01-02"]}


@pytest.mark.parametrize("kind", [pa.large_binary(), pa.binary_view()])
def test_ids_as_bytes(kind):
    log = pa.table({"customer_id": pa.array([b"ab", b"\xff\x01"], kind), "date": ["2020-01-01"] * 2})
    assert list(histories(log)) == ["ab", "ff01"]


def test_a_database_is_told_from_text(tmp_path, log):
    with contextlib.closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        database.executescript("create table sales (customer_id, date); insert into sales values (1, '2020-01-01');")
        dump = "\n".join(database.iterdump())
    (tmp_path / "shop.gz").write_bytes(gzip.compress((tmp_path / "shop.db").read_bytes()))
    for source in (tmp_path / "shop.gz", log(dump)):
        with pytest.raises(WtydError, match="Export its table of orders as CSV"):
            histories(source)


def test_input_past_a_limit_is_refused_before_it_is_read(log):
    keys = "".join(f'{{"customer":1,"date":"2020-01-01","key{number}":1}}\n' for number in range(6000))
    with pytest.raises(WtydError, match="6,002 different keys"):
        histories(log(keys))
    with pytest.raises(WtydError, match=r"header of .* is on line 301, and at most 99"):
        histories(log("A remark\n" * 300 + CLEAN))


def test_only_cells_with_a_value_make_a_sheet_too_large(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["customer", "date"])
    book.active.append([1, "2020-01-01"])
    book.active["CQ1048576"].number_format = "0.00"
    book.save(tmp_path / "orders.xlsx")
    assert histories(tmp_path / "orders.xlsx") == {1: ["2020-01-01"]}
    book.active["CQ1048576"] = "x"
    book.save(tmp_path / "orders.xlsx")
    with pytest.raises(WtydError, match="reaches cell CQ1048576"):
        histories(tmp_path / "orders.xlsx")
