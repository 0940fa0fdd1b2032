"""Orders from SQLite, and scores into it."""

import importlib
import json
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from databases import Contract, Db, refusal
from examples import UNFINISHED, run, train
from exports import PLAIN, RIGHT, Read
from safetensors import safe_open
from services import is_installed, require

import wtyd
from wtyd.cli import main

require("SQLite", the_extra_sql=is_installed("adbc_driver_sqlite"))
pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")

LATE = 1100  # rows: past the first batch, from which the driver takes the types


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
def test_amounts_keep_every_digit_whatever_comes_first(db, early, late, expected, monkeypatch):
    monkeypatch.setattr("wtyd.data.sql.sqlite._BATCH_ROWS", 1024)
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
    assert len(capsys.readouterr().out.splitlines()) - 1 == PLAIN.customer_id.nunique()


def test_a_database_and_a_file_make_one_log(db):
    db.put("orders", PLAIN[::2])
    PLAIN[1::2].to_csv("rest.csv", index=False)
    assert Read([db.url, "rest.csv"], table="orders").histories == RIGHT
    with pytest.raises(wtyd.WtydError, match=r"data\.table is for a database"):
        Read("rest.csv", table="orders")


def test_a_run_never_reuses_old_rows_and_its_model_remembers_the_table(db, orders, tmp_path):
    some = orders[orders.customer_id < 150]
    db.put("orders", some)
    db.put("few", some[some.customer_id < 20])
    before = train(db.url, tmp_path / "run", "data.table=orders", *UNFINISHED)["customers"]
    db.run(f"DELETE FROM orders WHERE customer_id = {some.customer_id.max()}")
    assert train(db.url, tmp_path / "run", "data.table=orders", *UNFINISHED)["customers"] == before - 1

    model = wtyd.load(tmp_path / "run")
    assert len(model.predict(db.url)) == before - 1
    few = some[some.customer_id < 20].customer_id.nunique()
    assert len(model.predict(db.url, table="few")) == len(model.predict(db.url, query="SELECT * FROM few")) == few
    assert len(model.predict(some)) == before
    with safe_open(tmp_path / "run/model.safetensors", "pt") as file:  # an earlier release refuses unknown settings
        assert not {"table", "query"} & set(json.loads(file.metadata()["config"])["data"])


def test_a_model_keeps_no_query_and_does_not_guess_at_one(db, orders, tmp_path):
    db.put("orders", orders[orders.customer_id < 150])
    model = wtyd.fit(db.url, *UNFINISHED, query="SELECT * FROM orders WHERE customer_id <> 987654321")
    model.save(tmp_path / "model")
    assert b"987654321" not in (tmp_path / "model").read_bytes()
    with pytest.raises(wtyd.WtydError, match=r"trained on a query.*Set data\.query"):
        wtyd.load(tmp_path / "model").predict(db.url)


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


def test_a_plain_install_needs_neither_extra():
    code = "import sys, wtyd, wtyd.cli; wtyd.Model; print(*sys.modules)"
    assert not [
        name for name in run([sys.executable, "-c", code]).stdout.split() if name.startswith(("adbc", "pyspark"))
    ]
