"""Orders from a real PostgreSQL, and scores into it."""

import importlib
import itertools
import os
import traceback
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from databases import Contract, Db, refusal
from examples import UNFINISHED, run, summary_of, train_command
from exports import PLAIN, RIGHT, Read
from services import ENCODED_PASSWORD, PASSWORD, is_installed, postgres_programs, postgres_server, require

import wtyd
from wtyd.cli import main
from wtyd.data.sql.urls import database_at
from wtyd.data.sql.writing import database_writer

require("PostgreSQL", its_server=postgres_programs(), the_extra_sql=is_installed("adbc_driver_postgresql"))
pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")

SECRET = PASSWORD[:9]  # which is spelled the same in a URL


@pytest.fixture(scope="module")
def host():
    with postgres_server() as folder:
        yield quote(folder, safe="")


@pytest.fixture
def db(host):
    url = f"postgresql://shop:{ENCODED_PASSWORD}@{host}/postgres"
    db = Db(url, importlib.import_module("adbc_driver_postgresql.dbapi"), url)
    db.run("DROP SCHEMA public CASCADE", "CREATE SCHEMA public")
    return db


class TestPostgres(Contract):
    pass


def read(db, ids="1", dates="date '2024-02-29'", amounts="1", **settings):
    """Each argument is SQL for one value, or for the rows of a column."""
    return Read(db.url, query=f"SELECT {ids} AS customer_id, {dates} AS date, {amounts} AS amount", **settings)


def days(found):
    return [str(np.datetime64(int(day), "D")) for times, _ in found.histories for day in times]


@pytest.mark.parametrize(
    ("amount", "expected"),
    [
        ("1.125::numeric(10, 3)", 1.125),  # as text, that could be 1,125
        ("1.125::numeric", 1.125),
        ("100 / 3.0", 100 / 3),
        ("12::numeric", 12),
        ("12.34::money", 12.34),
        ("1.1::real", 1.1),
        ("'NaN'::numeric", np.nan),
        ("11.77::cents", 11.77),
    ],
)
def test_amounts_keep_every_digit(db, amount, expected):
    db.run("CREATE DOMAIN cents AS numeric(10, 2)")
    np.testing.assert_array_equal(read(db, amounts=amount, decimal="comma").amounts, [expected])


@pytest.mark.parametrize(
    ("ids", "kind"),
    [
        ([2**63 - 2, 2**63 - 1], "bigint"),
        ([2**60, 2**60 + 1], "numeric"),
        ([5, 10**17 + 1], "numeric(18)"),
        (["5", str(10**24 + 1)], "numeric(30)"),
        (["7", "007"], "char(5)"),
        (["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"], "uuid"),
    ],
)
def test_ids_keep_every_digit(db, ids, kind):
    assert read(db, f"unnest('{{{','.join(map(str, ids))}}}'::{kind}[])").ids == ids


def test_times_keep_the_day_that_the_database_shows(db):
    late = "timestamptz '2024-02-29 23:30-08'"
    assert days(read(db, dates=late)) == ["2024-03-01"]
    db.url += "?options=-c%20TimeZone%3DAmerica/Los_Angeles"
    assert days(found := read(db, dates=late)) == ["2024-02-29"] and "clock, America/Los_Angeles" in found.said
    assert days(read(db, dates=late, timezone="Asia/Tokyo")) == ["2024-03-01"]
    assert days(read(db, dates="timestamp '2024-02-29 23:30'", timezone="Asia/Tokyo")) == ["2024-02-29"]
    assert read(db, dates="unnest('{2024-02-29,infinity}'::date[])").counts == {"no_date": 1}


def test_columns_of_any_type_and_name_may_stand_beside_the_orders(db):
    db.put("sales", PLAIN)
    db.run("CREATE TYPE state AS ENUM ('paid', 'failed')")
    others = "'{}'::jsonb AS x, ARRAY[1.5] AS x, point(1, 2), interval '1 day', NULL AS nothing"
    query = f"SELECT *, {others}, status FROM sales, unnest('{{paid,failed}}'::state[]) AS status"
    assert Read(db.url, query=query.replace("*", "sales.*")).histories == RIGHT


def test_a_table_may_be_in_another_schema(db):
    db.run('CREATE SCHEMA "Web.shop"', "CREATE SCHEMA crm")
    for name in ("crm.Orders", '"Web.shop"."a.""b"'):
        db.write(name, PLAIN)
        assert Read(db.url, table=name).histories == RIGHT
    assert len(db.frame('SELECT * FROM crm."Orders" UNION ALL SELECT * FROM "Web.shop"."a.""b"')) == 2 * len(PLAIN)
    db.url += "?options=-c%20search_path%3Dpublic,crm"
    db.write("Orders", PLAIN[:5])
    assert len(db.frame('SELECT * FROM crm."Orders"')) == 5
    db.run('DROP SCHEMA "Web.shop", crm CASCADE')
    with pytest.raises(wtyd.WtydError, match=r'\(schema "crm" does not exist\)'):
        db.write("crm.scores", PLAIN)


def test_what_depends_on_the_table_is_never_dropped_with_it(db):
    db.write("scores", {"id": [1]})
    db.run("CREATE VIEW best AS SELECT * FROM scores")
    with pytest.raises(wtyd.WtydError, match="view best depends on table scores"):
        db.write("scores", {"id": ["a"]}, replace=True)
    db.run(
        "ALTER TABLE scores ADD PRIMARY KEY (id)", "CREATE TABLE calls (id bigint REFERENCES scores ON DELETE CASCADE)"
    )
    db.run("INSERT INTO calls VALUES (1)")
    with pytest.raises(wtyd.WtydError, match="foreign key"):
        db.write("scores", {"id": [1]})
    assert db.frame("SELECT * FROM best JOIN calls USING (id)").id.tolist() == [1]


def test_a_connection_lost_while_reading_gets_one_line_and_loses_nothing(db, saved):
    db.put("scores", PLAIN)
    hang_up = "CASE WHEN n = 300000 THEN pg_terminate_backend(pg_backend_pid()) END"
    query = f"SELECT n AS customer_id, date '2024-01-01' AS date, {hang_up} AS x FROM generate_series(1, 400000) n"
    line = refusal("predict", saved, db.url, f"data.query={query}", "-o", db.url, "--table", "scores", "--replace")
    assert "Cannot read all the rows" in line and "connection" in line and SECRET not in line
    assert len(db.frame("SELECT * FROM scores")) == len(PLAIN)


@pytest.mark.parametrize("blocks_left", [0, 2])
def test_a_connection_lost_while_writing_gets_one_line_and_loses_nothing(db, blocks_left):
    db.write("scores", {"id": [1]})
    writers = "SELECT pid FROM pg_locks WHERE relation = 'scores'::regclass"
    with (
        pytest.raises(wtyd.WtydError, match=r"^Cannot (write|commit)[^\n]*connection[^\n]*$"),
        database_writer(database_at(db.url), "scores") as write,
    ):
        write(pa.table({"id": [2]}))
        write(pa.table({"id": [3]}))
        db.frame(f"SELECT pg_terminate_backend(pid, 10000) FROM ({writers}) AS writers")
        for block in itertools.repeat(pa.table({"id": [4]}), blocks_left):
            write(block)
    assert db.frame("SELECT * FROM scores").id.tolist() == [1]


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://shop:{secret}@{host}/postgres", "password authentication failed"),
        ("postgresql://shop:{right}@{host}/shpo", 'database "shpo" does not exist'),
        ("postgres://shop@{host}/shpo?password={right}&application_name=a", 'database "shpo" does not exist'),
        ("postgresql+psycopg://shop:{right}@{host}%2Fdata/postgres", "Is the server running"),
        ("postgresql://shop:{right}@{host}/postgres?colour=red", "colour"),
        ("postgresql://shop:%zz{secret}@{host}/postgres", "Percent-encode"),
        ("postgresql://shop:a b{secret}@{host}/postgres", "Percent-encode"),
        ("postgresql://shop@{host}/postgres?password=a&{secret}", "Percent-encode"),
        ("postgre://shop:{right}@{host}/postgres", "Cannot use a postgre:// URL"),
        ("postgresql:/shop:{right}@{host}/postgres", "There is no file"),
    ],
)
def test_a_wrong_url_gets_one_line_without_its_password(host, saved, model, url, cause):
    url = url.format(host=host, secret=SECRET, right=ENCODED_PASSWORD)
    for words in (["predict", saved, url], ["train", url]):
        assert cause in (line := refusal(*words, "data.table=orders")) and SECRET not in line
    with pytest.raises(wtyd.WtydError) as raised:
        model.predict(url, table="orders")
    assert SECRET not in "".join(traceback.format_exception(raised.value))


def test_a_url_in_the_wrong_place_is_not_quoted_with_its_password(db, saved):
    for words in (
        ["predict", db.url, saved],
        ["predict", saved, "orders.csv", f"--ouput={db.url}"],
        ["simulate", "--customers", "5", "-o", f"{db.url}.csv"],
        ["train", f"data.pth={db.url}"],
        ["train", db.url, "orders"],
    ):
        assert SECRET not in refusal(*words)
    assert not list(Path().iterdir())


def test_the_password_may_come_from_libpqs_variable(db, host, monkeypatch):
    db.put("orders", PLAIN)
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    assert Read(f"postgresql://shop@{host}/postgres", table="orders").histories == RIGHT


def assert_no_password_in(folder):
    files = [file for file in Path(folder).rglob("*") if file.is_file()]
    assert files and not [file for file in files if SECRET.encode() in os.fsencode(file) + file.read_bytes()]


def test_no_file_of_a_sweep_holds_the_password(db, host, orders, monkeypatch, capsys):
    db.put("orders", orders[orders.customer_id < 100])
    url = f"postgresql://shop@{host}/postgres?password={ENCODED_PASSWORD}"
    query = "data.query=SELECT customer_id, date, amount FROM orders"
    monkeypatch.setattr("wtyd.training.run.folder.RunFolder.finish", lambda _: None)  # which leaves the checkpoints
    main(
        [
            "train",
            "-m",
            f"data.path={url}",
            query,
            "out=typed",
            "hydra.output_subdir=.hydra",
            *UNFINISHED,
            "report=false",
        ]
    )
    Path("mine.yaml").write_text(f"defaults: [config, _self_]\ndata: {{path: '{db.url}', table: orders}}\n")
    main(["train", "-m", "-cd", ".", "-cn", "mine", "out=configured", *UNFINISHED, "report=false"])
    for out in ("typed", "configured"):
        assert_no_password_in(out)
        assert "***" in summary_of(f"{out}/0")["config"]["data"]["path"]
    assert {"overrides.yaml", "multirun.yaml"} <= {file.name for file in Path("typed").rglob("*")}
    assert list(Path("typed/0").glob("*.ckpt")) and SECRET not in "".join(capsys.readouterr())
    assert not [name for name in os.environ if name.startswith("WTYD_URL")]


def test_no_report_or_wandb_run_holds_the_password(db, orders):
    db.put("orders", orders[orders.customer_id < 100])
    query = "data.query=SELECT * FROM orders WHERE customer_id <> 987654321"
    done = run(train_command(db.url, "run", query, "logger=wandb", "report=true", *UNFINISHED))
    assert SECRET not in done.stdout + done.stderr
    assert_no_password_in("run")
    (record,) = Path("run").glob("wandb/offline-run-*/*.wandb")
    assert b"shop:***@" in record.read_bytes() and b"987654321" not in record.read_bytes()
    assert Path("run/report.html").exists() and len(pd.read_parquet("run/customers.parquet"))
