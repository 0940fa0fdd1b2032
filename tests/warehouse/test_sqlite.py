"""Orders from SQLite, and scores into it."""

import importlib
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from databases import Contract, Db, printed, refusal
from examples import UNFINISHED
from exports import PLAIN, RIGHT, Read
from services import is_installed, require

import wtyd
from wtyd.cli import main

require("SQLite", the_extra_sql=is_installed("adbc_driver_sqlite"))
pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")

LATE = 70_000  # rows: past the first batch, from which the driver takes the types


@pytest.fixture
def db(tmp_path):
    file = tmp_path / "my shop #1.db"
    return Db(f"sqlite:///{file}", importlib.import_module("adbc_driver_sqlite.dbapi"), str(file))


class TestSqlite(Contract):
    pass


def read(db, ids, amounts):
    """A purchase for each customer, in columns that leave each cell its own type."""
    with closing(sqlite3.connect(db.address)) as connection, connection:
        connection.execute("CREATE TABLE orders (customer_id, date, amount)")
        connection.executemany("INSERT INTO orders VALUES (?, '2024-02-29', ?)", zip(ids, amounts, strict=True))
    return Read(db.url)


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        (10, [10.5], [10, 10.5]),
        (None, [0.1 + 0.2], [np.nan, 0.1 + 0.2]),
        (None, ["$4.50"], [np.nan, 4.5]),
        (0.1 + 0.2, ["12.50", 1234567.1234567891, 3], [0.1 + 0.2, 12.5, 1234567.1234567891, 3]),
        (1.125, ["", 2], [1.125, np.nan, 2]),
    ],
    ids=["whole, then a fraction", "NULLs, then a float", "NULLs, then text", "floats beside text", "blank text"],
)
def test_amounts_keep_every_digit_whatever_comes_first(db, early, late, expected):
    found = read(db, range(LATE + len(late)), [early] * LATE + late)
    np.testing.assert_array_equal(found.amounts[LATE - 1 :], expected)


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([2**63 - 1, 2**63 - 2], [2**63 - 2, 2**63 - 1]),
        ([2**60 + 1, 5.0], ["5", str(2**60 + 1)]),
        (["007", 7, 7.0], ["7", "007"]),
        ([b"\xff\x01"], ["ff01"]),
    ],
)
def test_ids_keep_every_digit(db, ids, expected):
    assert read(db, ids, [1] * len(ids)).ids == expected


def test_a_bad_cell_is_located(db):
    with pytest.raises(wtyd.WtydError, match=r"the table 'orders' of .*, row 2, column 'amount': 'free' is not a"):
        read(db, [1, 2], [1.5, "free"])


def test_one_table_needs_no_name_even_beside_its_scores(db, saved, capsys):
    db.put("sales", PLAIN)
    for source in (db.url, db.address):
        main(["predict", saved, source, "-o", db.url, "--table", "scores"])
    assert db.frame("SELECT DISTINCT as_of FROM scores").as_of.tolist() == [PLAIN.date.max()]
    main(["predict", saved, f"sqlite:///{Path(db.address).name}"])
    assert len(printed(capsys)) == PLAIN.customer_id.nunique()


def test_a_database_and_a_file_make_one_log(db):
    db.put("orders", PLAIN[::2])
    PLAIN[1::2].to_csv("rest.csv", index=False)
    assert Read([db.url, "rest.csv"], table="orders").histories == RIGHT
    with pytest.raises(wtyd.WtydError, match=r"data\.table is for a database"):
        Read("rest.csv", table="orders")


def test_a_summary_table_is_read_and_remembered(db, model, orders):
    table = model.predict(orders[orders.customer_id < 300])[["customer_id", "frequency", "recency", "total_time"]]
    db.put("rfm", table)
    db.put("other", PLAIN)
    classic = wtyd.fit(db.url, "experiment=bg_nbd", *UNFINISHED, table="rfm", time_unit="day")
    assert classic.predict(db.url).equals(classic.predict(table))


def test_a_mistake_makes_no_file_and_harms_none(db, saved, tmp_path):
    assert "There is no SQLite file 'shpo.db'" in refusal("predict", saved, "sqlite:///shpo.db")
    assert "three slashes" in refusal("predict", saved, "sqlite://shop.db")
    assert "no file" in refusal("predict", saved, "lost.csv", "-o", "sqlite:///new.db", "--table", "scores")
    with pytest.raises(KeyError):
        db.write("scores", {"id": [1]}, {"other": [1]})
    assert not list(tmp_path.iterdir())

    PLAIN.to_csv("orders.csv")
    assert "not a database" in refusal("predict", saved, "sqlite:///orders.csv")
    assert "not an SQLite file" in refusal("predict", saved, "orders.csv", "-o", "sqlite:///orders.csv", "--table", "s")
    db.put("orders", PLAIN)
    assert "would be lost" in refusal("report", saved, db.url, "-o", db.address)
