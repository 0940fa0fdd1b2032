"""Scoring from PostgreSQL into a table, and on Spark, beside the same orders in Parquet."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from measure import WTYD, measure

ORDERS, SCORES = "wtyd_benchmark_orders", "wtyd_benchmark_scores"
COMPARED = ("p_alive", "expected_purchases", "clv")


def largest_difference(found: pa.Table, expected: pa.Table) -> str:
    found, expected = (table.sort_by("customer_id") for table in (found, expected))
    assert found["customer_id"].equals(expected["customer_id"])
    largest = {name: pc.max(pc.abs(pc.subtract(found[name], expected[name]))).as_py() for name in COMPARED}
    return ", ".join(f"{difference:.1g} in {name}" for name, difference in largest.items())


def from_parquet(model: str, log: Path, scores: Path) -> float:
    cost = measure(*WTYD, "predict", model, log, "-o", scores)
    print(f"Parquet, {pq.read_metadata(log).num_rows:,} orders: {cost.seconds:.1f} s, {cost.gigabytes:.2f} GB")
    return cost.seconds


def postgres(arguments: argparse.Namespace, scratch: Path) -> None:
    """The first night makes the table of scores, and later ones refill it."""
    from adbc_driver_postgresql import dbapi

    url, expected = arguments.url, scratch / "scores.parquet"
    with dbapi.connect(url, autocommit=True) as connection, connection.cursor() as cursor:
        if not arguments.loaded:
            rows = pq.ParquetFile(arguments.log)
            batches = pa.RecordBatchReader.from_batches(rows.schema_arrow, rows.iter_batches())
            cursor.adbc_ingest(ORDERS, batches, mode="replace")
            cursor.executescript(f"ALTER TABLE {ORDERS} ALTER amount TYPE {arguments.amount}")
            cursor.executescript(f"VACUUM ANALYZE {ORDERS}")
        cursor.executescript(f"DROP TABLE IF EXISTS {SCORES}")
        for _ in range(arguments.repeats):
            cursor.executescript("CHECKPOINT")  # or the last run's writing would be charged to the next
            seconds = from_parquet(arguments.model, arguments.log, expected)
            cost = measure(*WTYD, "predict", arguments.model, url, f"data.table={ORDERS}", "-o", url, "--table", SCORES)
            print(f"PostgreSQL: {cost.seconds:.1f} s, {cost.gigabytes:.2f} GB; {cost.seconds / seconds:.2f} times")
        cursor.execute(f"SELECT customer_id, {', '.join(COMPARED)} FROM {SCORES}")
        found = cursor.fetch_arrow_table()
    difference = largest_difference(found, pq.read_table(expected, columns=found.column_names))
    print(f"{len(found):,} customers, whose scores differ by at most {difference}")


def spark(arguments: argparse.Namespace, scratch: Path) -> None:
    """Each size takes the customers with the lowest ids, and has a driver of its own."""
    for size in arguments.orders:
        log, expected, scores = (scratch / f"{name}{size}.parquet" for name in ("log", "expected", "scores"))
        measure(sys.executable, __file__, "cut", arguments.model, arguments.log, size, log)
        from_parquet(arguments.model, log, expected)
        command = [sys.executable, __file__, "driver", arguments.model, log, scores, arguments.master]
        costs = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])
        print(f"Spark: {', '.join(f'{name} {value:.2f}' for name, value in costs.items())}")
    for size in arguments.orders:  # last, since a child process starts with its parent's peak memory
        tables = (pq.read_table(scratch / f"{name}{size}.parquet") for name in ("scores", "expected"))
        print(f"At {size:,} orders, the scores differ by at most {largest_difference(*tables)}")


def cut(arguments: argparse.Namespace, _: Path) -> None:
    log = pq.read_table(arguments.log)
    last = log["customer_id"].sort()[min(arguments.orders, len(log)) - 1]
    pq.write_table(log.filter(pc.field("customer_id") <= last), arguments.out)


def driver(arguments: argparse.Namespace, _: Path) -> None:
    import psutil
    from pyspark.sql import SparkSession

    import wtyd

    def peak(process: psutil.Process) -> float:
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9

    session = SparkSession.builder.master(arguments.master).config("spark.ui.enabled", "false").getOrCreate()
    model, started = wtyd.load(arguments.model), time.perf_counter()
    scores = model.predict(session.read.parquet(str(arguments.log)))
    planned = time.perf_counter()
    scores.write.parquet(arguments.out)
    children = psutil.Process().children(recursive=True)
    costs = {
        "seconds in predict": planned - started,
        "seconds to write": time.perf_counter() - planned,
        "GB in the driver's Python": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "GB in Java": max(peak(child) for child in children if child.name() == "java"),
        "GB in the largest worker": max(peak(child) for child in children if child.name() != "java"),
    }
    session.stop()
    print(json.dumps(costs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="postgres | spark")
    jobs = {job: commands.add_parser(job.__name__, description=job.__doc__) for job in (postgres, spark, cut, driver)}
    for job, sub in jobs.items():
        sub.set_defaults(job=job)
        sub.add_argument("model")
        sub.add_argument("log", type=Path, help="Parquet with customer_id, date and amount")
    jobs[postgres].add_argument("url", help=f"of a database in which {ORDERS} and {SCORES} may be replaced")
    jobs[postgres].add_argument("--amount", default="numeric(12, 2)", help="the type of the amounts")
    jobs[postgres].add_argument("--loaded", action="store_true", help="an earlier run has loaded the orders")
    jobs[postgres].add_argument("--repeats", type=int, default=3)
    jobs[spark].add_argument("--orders", type=int, nargs="+", default=[10**6, 10**7])
    jobs[spark].add_argument("--master", default="local[2]")
    jobs[cut].add_argument("orders", type=int)
    jobs[cut].add_argument("out")
    jobs[driver].add_argument("out")
    jobs[driver].add_argument("master")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        arguments.job(arguments, Path(scratch))


if __name__ == "__main__":
    main()
