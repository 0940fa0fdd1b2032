"""The store as a format: ours, and those that other tools write."""

import datetime as dt
import json
import pickle
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from wtyd.data.settings import LogSettings
from wtyd.data.store import layout
from wtyd.data.store.file import Store
from wtyd.data.store.prepare import open_store
from wtyd.errors import WtydError

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "store-v1.parquet"


def foreign(ids=(7, 3), dates=([1, 5], [2]), **columns):
    dates = pa.array(dates, pa.list_(pa.int32())).cast(pa.list_(pa.date32()))
    return pa.table({"customer_id": ids, "dates": dates} | columns)


def test_version_1_stays_readable():
    store = pickle.loads(pickle.dumps(Store(VERSION_1)))
    assert (store.customers, store.first_time, store.last_time) == (2, 18262, 18293)
    assert (store.has_amounts, store.has_time_of_day, store.time_unit_days) == (True, False, None)
    assert store.reading["rows"] == 4
    block = store.block(0)
    assert (block.ids.to_pylist(), block.offsets.tolist()) == (["7", "007"], [0, 1, 3])
    assert block.times.tolist() == [18263, 18262, 18293]
    np.testing.assert_array_equal(block.amounts, [np.nan, 12.5, 4])
    assert block.covariates.to_pydict() == {"age": [None, 41.0], "channel": ["shop", "web"]}
    assert store.block(0, ids=False).ids is None


def test_a_newer_version_is_refused(tmp_path):
    pq.write_table(foreign().replace_schema_metadata({"wtyd": json.dumps({"version": 2})}), tmp_path / "store")
    with pytest.raises(WtydError, match=r"format version 2.*Upgrade"):
        Store(tmp_path / "store")


def test_a_spark_folder(tmp_path):
    table = foreign(pa.array([7, 3], pa.int32()), amounts=[[1, None], [3]], vip=[True, None], tags=[[1], [2]])
    table = table.set_column(1, "dates", table["dates"].cast(pa.large_list(pa.timestamp("ns"))))
    for number, rows in enumerate((table[:0], table[:1], table[1:])):
        pq.write_table(rows, tmp_path / f"part-{number}.parquet", use_deprecated_int96_timestamps=True)
    (tmp_path / "_SUCCESS").touch()
    with open_store(tmp_path, LogSettings(covariates=["vip"])) as store:
        assert (store.customers, store.block_count, store.covariates) == (2, 2, ("vip",))
        block = store.block(0)
    assert (block.ids, block.times.tolist()) == (pa.array([7]), [1, 5])
    np.testing.assert_array_equal(block.amounts, [1, np.nan])
    assert block.covariates.to_pydict() == {"vip": ["true"]}


@pytest.mark.parametrize("row_group_size", [7, 1000])
def test_blocks_are_bounded_whatever_the_row_groups(tmp_path, monkeypatch, row_group_size):
    monkeypatch.setattr(layout, "BLOCK_CUSTOMERS", 30)
    monkeypatch.setattr(layout, "BLOCK_PURCHASES", 100)
    monkeypatch.setattr("wtyd.data.store.file.BLOCK_CUSTOMERS", 30)
    dates = [list(range(n, n + (500 if n == 40 else 2))) for n in range(100)]
    pq.write_table(foreign(range(100), dates), tmp_path / "store", row_group_size=row_group_size)
    store = Store(tmp_path / "store")
    blocks = [store.block(index) for index in range(store.block_count)]
    assert [block.covariates.num_rows for block in blocks] == [30, 10, 1, 30, 29]
    assert [time for block in blocks for time in block.times] == [day for own in dates for day in own]


def test_a_store_with_times_of_day_is_merged_to_the_period():
    dates = [[dt.datetime(1970, 1, 2, 6), dt.datetime(1970, 1, 2, 18)], [dt.datetime(1970, 1, 2, 12)]]
    table = pa.table({"customer_id": ["a", "b"], "dates": dates, "amounts": [[1.0, 2.0], [None]]})
    with open_store(table, LogSettings(period=None)) as store:
        assert (store.block(0).times.tolist(), store.has_time_of_day) == ([1.25, 1.75, 1.5], True)
    with open_store(table.to_pandas(), LogSettings()) as store:
        block = store.block(0)
    assert (block.times.tolist(), block.offsets.tolist()) == ([1, 1], [0, 1, 2])
    assert (store.last_time, store.has_time_of_day) == (1, False)
    np.testing.assert_array_equal(block.amounts, [3, np.nan])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (foreign(ids=[3, 3]), "customer 3 has two rows"),
        (foreign(ids=["a", "a"]), "customer 'a' has two rows"),
        (foreign(ids=[3, None]), "null customer_id"),
        (foreign(ids=[1.5, 2]), "not 64-bit integers"),
        (foreign(dates=[[1], []]), "customer 3 has no dates"),
        (foreign(dates=[None, [1]]), "customer 7 has no dates"),
        (foreign(dates=[[1], [2, None]]), "customer 3 has a null date"),
        (foreign(dates=[[1], [2, 1]]), "customer 3 has dates that repeat or are out of order"),
        (foreign(dates=[[1, 1], [2]]), "customer 7 has dates that repeat"),
        (foreign(dates=[[1], [2932896]]), "customer 3 has a placeholder"),
        (foreign(amounts=[[1.0], [1.0]]), "customer 7 has not one amount for each date"),
        (foreign(amounts=[[1.0, 1.0], [-1.0]]), "customer 3 has a negative"),
        (foreign(amounts=[1.0, 2.0]), "amounts to be a list"),
        (foreign().drop_columns("customer_id"), "needs the column customer_id"),
        (foreign().set_column(1, "dates", [[["x"], ["y"]]]), "list of dates or timestamps"),
        (foreign()[:0], "no customers"),
    ],
)
def test_a_foreign_store_is_checked(tmp_path, table, message):
    pq.write_table(table, tmp_path / "store")
    with pytest.raises(WtydError, match=message):
        Store(tmp_path / "store")


def test_settings_that_a_store_cannot_meet():
    with (
        pytest.raises(WtydError, match="no covariate 'height'"),
        open_store(VERSION_1, LogSettings(covariates=["height"])),
    ):
        pass
    with open_store(VERSION_1, LogSettings(period="1h")) as store:
        assert "longer period than data.period" in store.warnings[-1]
