"""From orders to histories: merging, covariates, reuse, and logs larger than memory."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from wtyd.data.settings import LogSettings
from wtyd.data.store import layout, partition
from wtyd.data.store.file import Store
from wtyd.data.store.prepare import open_store, prepare
from wtyd.errors import WtydError

LOG = "customer_id,date,amount\n1,2020-01-01,5\n1,2020-01-03,6\n"


def orders(*rows, extra=()):
    frame = pd.DataFrame(rows, columns=["customer_id", "date", "amount", *extra])
    return frame.assign(date=pd.to_datetime(frame["date"], unit="D"))


def first_block(source, **settings):
    with open_store(source, LogSettings(**settings)) as store:
        return store.block(0), store


def random_log(rows=6000):
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "customer_id": np.append(random.integers(1500, size=rows - 900), [77] * 900),
            "date": pd.to_datetime(18000 * 4 + random.integers(2000, size=rows), unit="h") + pd.Timedelta(15000, "D"),
            "amount": random.gamma(2, 10, rows),
            "shop": random.choice(["a", "b", "c"], rows),
        }
    )


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(partition, "PART_ROWS", 400)
    monkeypatch.setattr("wtyd.data.reader.table.BATCH_ROWS", 300)
    monkeypatch.setattr(layout, "BLOCK_CUSTOMERS", 200)
    monkeypatch.setattr(layout, "BLOCK_PURCHASES", 700)


@pytest.mark.parametrize(
    ("period", "times", "amounts"),
    [
        ("1d", [100, 101], [7, 8]),
        ("1w", [100, 101], [7, 8]),
        ("12h", [100, 100.5, 101], [3, 4, 8]),
        (None, [100.25, 100.75, 101], [3, 4, 8]),
    ],
)
def test_purchases_merge_within_a_period(period, times, amounts):
    block, store = first_block(orders((1, 100.25, 1), (1, 101, 8), (1, 100.75, 4), (1, 100.25, 2)), period=period)
    assert (block.times.tolist(), block.amounts.tolist()) == (times, amounts)
    assert (store.first_time, store.last_time, store.has_time_of_day) == (times[0], 101, len(times) == 3)


def test_a_refund_nets_only_against_its_own_period():
    block, store = first_block(
        orders(
            *[(1, 1, 10), (1, 1, -4)],  # netted
            *[(1, 2, -3)],  # cannot reach back to day 1
            *[(1, 3, 0.3), (1, 3, -0.1), (1, 3, -0.2)],  # refunded in full, and still a purchase
            *[(1, 4, 5), (1, 4, -50)],  # too large to be for this order
            *[(1, 5, 0), (1, 6, np.nan), (1, 7, np.nan), (1, 7, 2)],
            *[(2, 1, -9)],
        )
    )
    assert block.ids.to_pylist() == [1]
    assert block.times.tolist() == [1, 3, 4, 5, 6, 7]
    np.testing.assert_array_equal(block.amounts, [6, 0, 5, 0, np.nan, 2])
    assert (store.reading["counts"]["netted_refunds"], store.reading["counts"]["unmatched_refunds"]) == (3, 3)


def test_covariates_come_from_the_first_purchase():
    log = orders(
        (1, 1, -5, "refund", 0),
        (1, 2.7, 5, "evening", 40),
        (1, 2.2, 5, "morning", None),
        (2, 1, 5, None, 30),
        (2, 2, 5, "too late", 31),
        extra=["Sales Channel", "price"],
    )
    block, store = first_block(log, covariates=["sales_channel", "first_amount", "price"])
    assert store.covariates == ("sales_channel", "price")
    assert block.covariates.to_pydict() == {"sales_channel": ["morning", None], "price": [40.0, 30.0]}


def test_covariates_in_text_are_numbers_unless_they_are_codes(tmp_path):
    (tmp_path / "log").write_text("customer;date;age;zip;region\n1;2020-01-01;3,5;02134;NA\n2;2020-01-01;NA;10001;\n")
    block, _ = first_block(tmp_path / "log", covariates="age,zip,region")
    assert block.covariates.to_pydict() == {
        "age": [3.5, None],
        "zip": ["02134", "10001"],
        "region": ["NA", None],
    }


def test_customer_table(tmp_path):
    log = orders((1, 1, 5, "web"), (2, 1, 5, "app"), (3, 1, 5, "web"), extra=["channel"])
    (tmp_path / "people.csv").write_text("ID,Age\n3,33\n1,31\n1,31\n8,38\nx,39\n")
    block, store = first_block(log, covariates=["age", "channel"], customer_table=tmp_path / "people.csv")
    assert block.covariates.to_pydict() == {"age": [31, None, 33], "channel": ["web", "app", "web"]}
    assert store.reading["counts"]["table_rows_unused"] == 2
    assert "lacks 1 of the customers" in store.warnings[0]
    for table, message in (
        ({"customer_id": [1, 1], "age": [3, None]}, "gives customer 1 two values of 'age'"),
        ({"customer_id": ["001"], "age": [3]}, "No customer of the log is in"),
        ({"customer_id": [1], "height": [3]}, "names none of its columns"),
        ({"who": [1], "age": [3]}, "no customer column"),
    ):
        with pytest.raises(WtydError, match=message):
            first_block(log, covariates=["age"], customer_table=pd.DataFrame(table))


@pytest.mark.parametrize(
    ("name", "message"),
    [("first_amount", "needs amounts"), ("age", "No column 'age'"), ("dates", "store uses")],
)
def test_impossible_covariates(name, message):
    with pytest.raises(WtydError, match=message):
        first_block(orders((1, 1, 5)).drop(columns="amount"), covariates=[name])


def test_a_log_larger_than_memory_agrees_with_pandas(tmp_path, small_parts):
    log = random_log()
    people = pd.DataFrame({"customer_id": range(1500), "twice": range(0, 3000, 2)})
    store = prepare(log, tmp_path / "store", LogSettings(covariates=["twice"], customer_table=people))
    blocks = [store.block(index) for index in range(store.block_count)]
    expected = log.groupby(["customer_id", log["date"].dt.floor("D")])["amount"].sum().reset_index()
    ids = np.concatenate([np.repeat(block.ids, np.diff(block.offsets)) for block in blocks])
    np.testing.assert_array_equal(ids, expected["customer_id"])
    days = (expected["date"] - pd.Timestamp(0)).dt.days
    np.testing.assert_array_equal(np.concatenate([block.times for block in blocks]), days)
    np.testing.assert_allclose(np.concatenate([block.amounts for block in blocks]), expected["amount"])
    for block in blocks:
        assert len(block.ids) <= 200 and len(block.times) <= 700
        np.testing.assert_array_equal(block.covariates["twice"], 2 * block.ids.to_numpy())
    assert Store(store.path).block(3).ids == blocks[3].ids


def test_row_order_and_id_type_change_nothing(tmp_path, small_parts):
    log = random_log()
    shuffled = log.sample(frac=1, random_state=1)
    sources = [
        log,
        shuffled,
        shuffled.astype({"customer_id": str}),
        log.assign(customer_id=log["customer_id"] * 2**40),
    ]
    stores = [prepare(source, tmp_path / str(i), LogSettings(covariates=["shop"])) for i, source in enumerate(sources)]
    assert stores[0].path.read_bytes() == stores[1].path.read_bytes()
    for twin in stores[2:]:
        assert pq.read_table(twin.path).drop_columns("customer_id") == pq.read_table(stores[0].path).drop_columns(
            "customer_id"
        )


def test_a_store_is_reused_only_while_nothing_changed(tmp_path):
    log, people, target = tmp_path / "log.csv", tmp_path / "people.csv", tmp_path / "store.parquet"
    log.write_text(LOG)
    people.write_text("customer_id,age\n1,30\n")
    settings = LogSettings(covariates=["age"], customer_table=people)
    fresh, again = prepare(log, target, settings), prepare(log, target, settings)
    assert (fresh.reused, again.reused, again.notes) == (False, True, fresh.notes)
    for path, old, new in ((log, ",6", ",7"), (people, "30", "31")):
        status = path.stat()
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        assert not prepare(log, target, settings).reused
    assert not prepare(log, target, LogSettings()).reused
    target.write_bytes(target.read_bytes().replace(np.float64(7).tobytes(), np.float64(9).tobytes()))
    assert prepare(log, target, LogSettings()).block(0).amounts.tolist() == [5, 7]


def test_nothing_but_a_store_is_overwritten(tmp_path):
    (log := tmp_path / "log.csv").write_text(LOG)
    (tmp_path / "notes.txt").write_text("mine")
    orders((1, 1, 5)).to_parquet(tmp_path / "other.parquet")
    prepare(log, tmp_path / "store.parquet", LogSettings())
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for source, target, message in (
        (log, "log.csv", "part of the input"),
        (log, "notes.txt", "not a store"),
        (log, "other.parquet", "not a store"),
        (tmp_path / "notes.txt", "store.parquet", "no customer column"),
        (tmp_path / "store.parquet", "copy.parquet", "already a history store"),
    ):
        with pytest.raises(WtydError, match=message):
            prepare(source, tmp_path / target, LogSettings())
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_any_path_works_and_nothing_is_left_or_printed(tmp_path, monkeypatch, capfd, small_parts):
    (scratch := tmp_path / "it's [temp]*").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    log = random_log()
    log.to_csv(text := tmp_path / "o'rd\"ers [1]*?%20 é.gz", index=False, compression=None)
    log.to_parquet(parquet := tmp_path / "k=v; {a,b}#.csv")
    for source in (text, parquet, log):
        assert first_block(source)[1].customers == log["customer_id"].nunique()
    with pytest.raises(WtydError, match="row 6,000") as raised:
        first_block(log.assign(amount=[*log["amount"][:-1], np.inf]))
    assert raised.value and not list(scratch.iterdir())
    assert capfd.readouterr() == ("", "")


def test_reading_needs_no_torch():
    code = "import sys, wtyd.data.store.prepare, wtyd.data.export; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
