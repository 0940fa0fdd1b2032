"""Fitting and scoring on a real local Spark, against one process."""

import os
import sys
import warnings
from decimal import Decimal

import databases
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from examples import CUTOFF, ROOT, UNFINISHED
from services import has_java, is_installed, require

import wtyd

require("Spark", Java=has_java(), the_extra_spark=is_installed("pyspark"))
pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning", "ignore::FutureWarning")


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    """With batches that end in the middle of customers, and three partitions that Spark may not join."""
    from pyspark.sql import SparkSession

    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.adaptive.enabled": "false",
        "spark.sql.shuffle.partitions": "3",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "500",
        "spark.sql.session.timeZone": "America/Los_Angeles",
        "spark.sql.codegen.wholeStage": "false",  # this and the next spare Java's compilers, for so few rows
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xms1g -XX:-UsePerfData",
        "spark.driver.host": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("spark"))
        for name, value in {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}.items():
            patch.setenv(name, value)
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture
def spread(spark, tmp_path):
    """A Spark DataFrame of these rows, read from a file as a lake's would be."""

    def spread(frame):
        frame.to_parquet(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet", coerce_timestamps="us")
        return spark.read.parquet(str(path))

    return spread


@pytest.fixture(scope="module")
def quick(orders):
    """A model with no tables to fill in each partition, for the tests of reading."""
    return wtyd.fit(orders[orders.customer_id % 10 == 0], "experiment=pareto_nbd", *UNFINISHED)


@pytest.fixture
def small_sample(monkeypatch):
    """So that the rules see only some of a small log, as they do of a large one."""
    monkeypatch.setattr("wtyd.data.spark.probe.FIRST_ROWS", 200)
    monkeypatch.setattr("wtyd.data.spark.probe.RANDOM_ROWS", 100)


def said(call):
    """The result of a call, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", wtyd.WtydWarning)
        return call(), [str(each.message) for each in caught if each.category is wtyd.WtydWarning]


def assert_same_scores(scores, expected):
    """The engines round a little by the batch, so money and days agree to a share of their size."""
    found = scores.toArrow().to_pandas()
    databases.assert_same_scores(found, expected, rtol=1e-4)
    counts = ["customer_id", "p_alive", "p_active", "expected_purchases"]
    databases.assert_same_scores(found[counts], expected[counts])


def compare(model, frame, orders, *arguments, **settings):
    """Check Spark's scores against those of one process, and return the warnings of each."""
    scores, on_spark = said(lambda: model.predict(frame, *arguments, **settings))
    expected, alone = said(lambda: model.predict(orders, *arguments, **settings))
    assert_same_scores(scores, expected)
    return on_spark, alone


def test_scores_are_those_of_one_process_and_no_order_reaches_the_driver(model, orders, spread, monkeypatch):
    orders = orders[orders.customer_id % 5 == 0].reset_index(drop=True)
    frame, collected = spread(orders), []
    collect = type(frame).collect
    with monkeypatch.context() as patch:
        patch.setattr(type(frame), "collect", lambda self: collected.extend(rows := collect(self)) or rows)
        for name in ("toArrow", "toPandas", "toLocalIterator"):
            patch.delattr(type(frame), name)
        scores = model.predict(frame, "90d", "2021-06-30", since=CUTOFF)
    assert len(collected) == 1 + 3  # the decisions, and the counts of each partition
    assert not [row for row in collected if np.float64(orders.amount[0]).tobytes() in row.result]
    expected = model.predict(orders, "90d", "2021-06-30", since=CUTOFF)
    assert_same_scores(scores, expected)


def test_holes_strays_and_the_last_day_are_those_of_the_whole_log(model, orders, spread, small_sample):
    """The hole is too short for a third of the customers to show it."""
    some = orders[~orders.date.between("2021-03-01", "2021-03-14")]
    odd = pd.DataFrame({"customer_id": [4, 8], "date": pd.to_datetime(["1970-01-01", "2024-05-01"]), "amount": 5.0})
    log = pd.concat([some, odd], ignore_index=True)
    on_spark, alone = compare(model, spread(log), log, "30d")
    assert sorted(on_spark) == sorted(alone)
    for words in ("no purchases from 2021-03-01", "absurd date", "taken to end on"):
        assert words in " ".join(on_spark)


def test_one_time_zone_holds_and_partitions_may_be_empty(quick, spark, spread):
    times = pd.to_datetime(["2021-03-01 02:00", "2021-03-01 20:00", "2021-06-01 03:00"], utc=True)
    log = pd.DataFrame({"customer_id": Decimal(2**60 + 1), "date": times, "amount": Decimal("1.125")})
    scores = quick.predict(frame := spread(log))
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        (row,) = scores.toArrow().to_pylist()
    finally:
        spark.conf.set("spark.sql.session.timeZone", "America/Los_Angeles")
    assert (row["customer_id"], row["frequency"], str(row["as_of"])) == (2**60 + 1, 2, "2021-05-31 00:00:00")
    assert quick.predict(frame, timezone="UTC").collect()[0].frequency == 1


def test_an_export_is_read_in_one_way_though_few_rows_prove_it(quick, orders, spread, small_sample):
    """Most dates could have their month first, and what is rare is in the last rows, which no sample need hold."""
    log = orders[(orders.customer_id < 500) & (orders.date.dt.day <= 12)].reset_index(drop=True)
    log.loc[3, "date"] = pd.Timestamp("2020-01-25")
    log = log.assign(
        customer_id="c" + log.customer_id.astype(str) + "@example.org",
        date=log.date.dt.strftime("%d/%m/%Y"),
        amount=log.amount.map(lambda amount: f"{amount:.0f},125"),
        order_id=log.index,
        status="paid",
        currency="EUR",
    )
    log.loc[5, "amount"], last = "12,5", len(log) - 1
    log.loc[last, "status"], log.loc[last - 1, "currency"] = "failed", "JPY"
    log.loc[log.index[-40:], "customer_id"] = log.customer_id[-40:].str.upper()
    refund = log[-9:-8].assign(date="12/12/2021", amount="-3,125")
    log = pd.concat([log, refund], ignore_index=True)
    on_spark, _ = compare(quick, spread(log), log)
    assert "Left out 1 row marked as failed." in on_spark and "in 2 currencies" in " ".join(on_spark)


def test_guests_and_cancellations_are_found_across_partitions(quick, orders, spread, small_sample, monkeypatch):
    monkeypatch.setattr("wtyd.data.spark.probe.MOST_VALUES", 3)
    log = orders[orders.customer_id < 300].reset_index(drop=True)
    log["email"] = "p" + log.customer_id.astype(str) + "@example.org"
    log["cancelled_at"] = log.date.where(log.index % 11 == 0) + pd.to_timedelta(log.index, "s")
    log["customer_id"] = log.customer_id.astype("Int64").where((log.index % 5 > 0) & (log.customer_id % 7 > 0))
    on_spark, _ = compare(quick, spread(log), log)
    assert f"Left out {log.cancelled_at.count()} rows marked as cancelled or voided." in on_spark


def test_a_fit_takes_a_bounded_sample_of_whole_customers(orders, spread, monkeypatch):
    from wtyd.training.run import stages

    log = orders.assign(channel=np.where(orders.customer_id % 2, "web", "store"))
    frame, given, fit = spread(log), [], stages.fit
    monkeypatch.setattr("wtyd.data.spark.sample.MOST_CUSTOMERS", 200)
    monkeypatch.setattr(stages, "fit", lambda sample, *rest: given.append(sample.to_pandas()) or fit(sample, *rest))
    model, sentences = said(lambda: wtyd.fit(frame, *UNFINISHED, covariates=["channel"]))
    ids = given[0].customer_id.unique()
    assert 190 < len(ids) <= 200 and len(given[0]) == log.customer_id.isin(ids).sum()
    assert f"sample of {len(ids)} of the 1,500 customers" in sentences[0]
    assert sentences[0] in model._fitted.record.warnings

    few = log[log.customer_id < 60].replace({"channel": {"store": "app"}})
    on_spark, _ = compare(model, spread(few), few)
    assert "app" in " ".join(on_spark)


def test_the_bg_bb_counts_the_same_periods_in_every_partition(orders, spread):
    few = orders[orders.customer_id % 10 == 0]
    compare(wtyd.fit(few, "experiment=bg_bb", period="3mo"), spread(few), few, "1y", "2019-03-31")


def test_bad_input_gets_one_line_on_the_driver(model, spread):
    frame = spread(pd.DataFrame({"customer_id": [1, 2], "date": ["2021-01-01", "soon"], "tags": [["a"], []]}))
    for call, cause in [
        (lambda: model.predict(frame), r"^In a part of the Spark DataFrame, .*'soon' is not a date\.[^\n]*$"),
        (lambda: model.predict(frame.limit(0)), "There are no purchases"),
        (lambda: model.predict(frame, customer_table=pa.table({"id": [1]})), "Join its columns in Spark"),
        (lambda: model.forecast(frame), r"Only wtyd\.fit and model\.predict take a Spark DataFrame"),
    ]:
        with pytest.raises(wtyd.WtydError, match=cause):
            call()
