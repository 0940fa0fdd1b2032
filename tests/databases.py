"""What must hold of every database. The tests of SQLite and of PostgreSQL each inherit `Contract`."""

import json
import sys
from dataclasses import dataclass
from types import ModuleType

import pandas as pd
import pyarrow as pa
import pytest
from examples import CUTOFF
from exports import PLAIN, RIGHT, Read

import wtyd
from wtyd.cli import main
from wtyd.data.sql.urls import database_at
from wtyd.data.sql.writing import database_writer


@dataclass
class Db:
    """A database as the tests reach it, through none of WTYD's code."""

    url: str
    dbapi: ModuleType
    address: str

    def run(self, *statements):
        with self.dbapi.connect(self.address, autocommit=True) as connection, connection.cursor() as cursor:
            for statement in statements:
                cursor.executescript(statement)

    def frame(self, query):
        with self.dbapi.connect(self.address) as connection, connection.cursor() as cursor:
            cursor.execute(query)
            return cursor.fetch_df()

    def put(self, name, frame):
        with self.dbapi.connect(self.address, autocommit=True) as connection, connection.cursor() as cursor:
            cursor.adbc_ingest(name, pa.Table.from_pandas(frame, preserve_index=False))

    def write(self, name, *blocks, replace=False):
        with database_writer(database_at(self.url), name, replace) as write:
            for block in blocks:
                write(pa.table(block))


def refusal(*words):
    """The one line with which a command ends."""
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, words)))
    assert stopped.value.code.startswith("wtyd: ") and "\n" not in stopped.value.code
    return stopped.value.code


def assert_same_scores(found, expected, rtol=0):
    found = found.sort_values("customer_id", ignore_index=True)
    expected = expected.sort_values("customer_id", ignore_index=True)
    for name in expected.select_dtypes("datetime"):
        found[name] = pd.to_datetime(found[name]).astype(expected[name].dtype)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=rtol, atol=1e-4)


class Contract:
    def test_scores_go_from_table_to_table_as_from_a_file(self, db, saved, model, orders, tmp_path):
        db.put("orders", orders := orders[orders.customer_id % 3 == 0])
        orders.to_parquet(tmp_path / "orders.parquet")
        main(["predict", saved, db.url, "data.table=orders", "--horizon", "90d", "-o", db.url, "--table", "scores"])
        assert_same_scores(db.frame("SELECT * FROM scores"), model.predict(tmp_path / "orders.parquet", "90d"))

    def test_the_other_commands_read_a_query(self, db, saved, model, orders, tmp_path, capsys):
        db.put("orders", orders)
        some = orders[orders.customer_id < 200]
        query = (
            "data.query=SELECT customer_id, date, amount FROM orders WHERE customer_id < 200 AND 'a=b' <> ''; -- few"
        )
        main(["evaluate", saved, db.url, query, "--cutoff", CUTOFF])
        assert json.loads(capsys.readouterr().out)["mae"] == pytest.approx(model.evaluate(some, CUTOFF)["mae"])
        main(["forecast", saved, db.url, query, "--by", "quarter", "-o", db.url, "--table", "plan"])
        assert db.frame("SELECT * FROM plan").revenue.sum() == pytest.approx(model.forecast(some).revenue.sum())
        main(["prepare", db.url, str(tmp_path / "store.parquet"), query])
        assert f"holds {some.customer_id.nunique()} customers" in capsys.readouterr().out

    @pytest.mark.parametrize("name", ['x"; DROP TABLE kept; --', "Größe 'a' %s ? $1", "select"])
    def test_names_are_quoted(self, db, name):
        db.put("kept", PLAIN)
        db.write(name, PLAIN.assign(**{name: 1}))
        db.write(name, PLAIN.assign(**{name: 2}))
        assert Read(db.url, table=name).histories == Read(db.url, table="kept").histories == RIGHT

    def test_a_failure_leaves_the_old_table_whole(self, db):
        def blocks():
            yield from [{"id": [3], "p": [0.3]}] * 3
            raise KeyboardInterrupt

        db.write("scores", {"id": [1], "p": [0.1]}, {"id": [2], "p": [0.2]})
        for replace, more in ((False, {}), (True, {"new": ["column"]})):
            with pytest.raises(KeyboardInterrupt), database_writer(database_at(db.url), "scores", replace) as write:
                for block in blocks():
                    write(pa.table(block | more))
            assert db.frame("SELECT * FROM scores").to_dict("list") == {"id": [1, 2], "p": [0.1, 0.2]}

    def test_a_row_that_is_refused_leaves_the_old_table_whole(self, db):
        db.write("scores", {"id": [1]})
        db.run("CREATE UNIQUE INDEX one_each ON scores (id)")
        with pytest.raises(wtyd.WtydError, match=r"(?i)Cannot write 'scores'.*unique.*Nothing was changed"):
            db.write("scores", {"id": [2]}, {"id": [2]})
        assert db.frame("SELECT * FROM scores").id.tolist() == [1]

    def test_the_same_shape_is_refilled_under_its_views_in_any_order_of_columns(self, db):
        db.run("CREATE TABLE scores (p double precision, id bigint)", "INSERT INTO scores VALUES (0.1, 1)")
        db.run("CREATE VIEW best AS SELECT id, p FROM scores")
        db.write("scores", {"id": [2**62 + 1], "p": [0.1 + 0.2]})
        assert db.frame("SELECT * FROM best").to_dict("list") == {"id": [2**62 + 1], "p": [0.1 + 0.2]}

    @pytest.mark.parametrize(
        ("columns", "difference"),
        [
            ("id text, p bigint", "its 'p' is (bigint|INTEGER), and not"),
            ("id bigint, p double precision", "its 'id' is"),  # which would make 7 of 007
            ("id text", "it lacks the column 'p'"),
            ("id text, p double precision, note text", "it has a further column, 'note'"),
        ],
    )
    def test_another_shape_is_replaced_only_when_asked(self, db, columns, difference):
        db.run(f"CREATE TABLE scores ({columns})", "INSERT INTO scores (id) VALUES ('1')")
        new = {"id": ["007"], "p": [0.5]}
        with pytest.raises(wtyd.WtydError, match=f"another shape: {difference}.*--replace"):
            db.write("scores", new)
        assert db.frame("SELECT id FROM scores").id.astype(int).tolist() == [1]
        db.write("scores", new, replace=True)
        assert db.frame("SELECT * FROM scores").to_dict("list") == new

    def test_the_orders_are_never_written_over(self, db, saved):
        db.put("orders", PLAIN)
        words = ["predict", saved, db.url, "-o", db.url, "--table", "orders"]
        assert "another shape" in refusal(*words, "data.table=orders")
        for source in ("data.table=orders", "data.query=SELECT * FROM orders"):
            assert "the orders seem to come from" in refusal(*words, source, "--replace")
        assert "Check data.query" in refusal(*words, "data.query=DELETE FROM orders RETURNING *")
        assert len(db.frame("SELECT * FROM orders")) == len(PLAIN)

    def test_mistakes_get_one_line(self, db, saved, tmp_path):
        db.put("orders", PLAIN)
        db.put("none", PLAIN[:0])
        predict = ["predict", saved, db.url]
        assert "no table 'order' in" in (line := refusal(*predict, "data.table=order")) and "'none', 'orders'" in line
        assert "Set data.table to one of" in refusal(*predict)
        assert "There are no purchases in the table 'none'" in refusal(*predict, "data.table=none")
        assert "nope" in (line := refusal(*predict, "data.query=SELECT nope FROM orders")) and "wtyd_rows" not in line
        assert "not both" in refusal(*predict, "data.table=orders", "data.query=SELECT 1")
        assert "--table NAME" in refusal(*predict, "-o", db.url)
        assert "set data.table=NAME" in refusal(*predict, "--table", "orders")
        assert "cannot be a database" in refusal(*predict, f"data.customer_table={db.url}")
        assert "must be a file" in refusal("prepare", db.url, db.url, "data.table=orders")

    def test_a_missing_extra_gets_one_line(self, db, saved, monkeypatch):
        db.put("orders", PLAIN)
        monkeypatch.setitem(sys.modules, db.dbapi.__name__, None)
        assert "pip install '.[sql]'" in refusal("predict", saved, db.url)
        assert "pip install '.[sql]'" in refusal("predict", saved, "orders.csv", "-o", db.url, "--table", "scores")
