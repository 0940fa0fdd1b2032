"""From an order log to a history store."""

import functools
import os
import shutil
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from wtyd.atomic import atomic_path
from wtyd.data.census import show
from wtyd.data.reader import fec
from wtyd.data.reader.columns import listing
from wtyd.data.reader.orders import Orders
from wtyd.data.reader.parquet import is_cut_short, is_parquet
from wtyd.data.reader.sources import Single, Source, as_source
from wtyd.data.reading import Reading
from wtyd.data.settings import DAY, ENDED, FIRST_AMOUNT, LogSettings
from wtyd.data.store.ahead import LogReadAhead
from wtyd.data.store.file import Store
from wtyd.data.store.fingerprint import fingerprint, inputs
from wtyd.data.store.layout import RESERVED, Outline, is_store, read_metadata
from wtyd.data.store.merge import CHANGING, merge_orders
from wtyd.data.store.partition import by_customer
from wtyd.data.store.writer import write_store
from wtyd.data.threads import map_ahead
from wtyd.errors import WtydError
from wtyd.scratch import scratch_folder


def prepare(source: Any, target: str | os.PathLike[str], settings: LogSettings) -> Store:
    """Write the store of a log, unless `target` already is the store of that log and these settings."""
    given, source, target = source, as_source(source), Path(target)
    with _plain_os_errors():
        if is_store(source):
            raise WtydError("That is already a history store. Give it to train or predict as it is.")
        earlier = _earlier_store(target, inputs(source, settings))
        if isinstance(given, LogReadAhead) and (made := given.wait(settings)):
            with atomic_path(target) as partial:
                shutil.move(made[0], partial)
            return Store(target, outline=made[1])
        with ThreadPoolExecutor(1) as pool:
            stamp = pool.submit(fingerprint, source, settings).result  # a new store needs it only at its end
            if (known := earlier.get("fingerprint")) and known == stamp() and (store := _intact(target, earlier)):
                store.reused = True
                return store
            return _build(source, target, settings, stamp)


@contextmanager
def open_store(source: Any, settings: LogSettings, keep_at: Path | None = None) -> Iterator[Store]:
    """The store that `source` is, or one prepared from it at `keep_at` or in a temporary folder."""
    given, source = source, as_source(source)
    with scratch_folder() as folder:
        temporary = Path(folder, "store.parquet")
        with _plain_os_errors():
            if is_store(source):
                store = _ready_made(source if isinstance(source, Path) else _saved(source, temporary), settings)
            else:
                store = prepare(given, keep_at, settings) if keep_at else _build(source, temporary, settings)
        yield store


@contextmanager
def _plain_os_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WtydError(
            f"Cannot use {error.filename or 'a file'}: {error.strerror or error}. "
            "Check the file, its permissions, and the free space there and in TMPDIR."
        ) from error


def _earlier_store(target: Path, sources: list[Single]) -> dict[str, Any]:
    """The metadata of the store at `target`, after making sure that writing there destroys nothing else."""
    for source in sources:
        if isinstance(source, Path) and target.resolve().is_relative_to(source.resolve()):
            raise WtydError(f"Cannot write the store at {target}, which is part of the input. Choose another path.")
    if not target.exists() or target.is_dir() or is_cut_short(target):
        return {}
    if not (metadata := read_metadata(target) if target.is_file() and is_parquet(target) else {}):
        raise WtydError(f"{target} exists and is not a store that WTYD wrote. Delete it, or choose another path.")
    return metadata


def _intact(target: Path, metadata: dict[str, Any]) -> Store | None:
    """Tools that rewrite a Parquet file keep its metadata, so the fingerprint alone proves too little."""
    try:
        store = Store(target)
    except WtydError:
        return None
    return store if store.customers == metadata["reading"]["customers"] else None


def _build(
    source: Source, target: Path, settings: LogSettings, stamp: Callable[[], str | None] = lambda: None
) -> Store:
    if taken := [name for name in settings.covariates if name in (*RESERVED, ENDED)]:
        raise WtydError(f"data.covariates cannot hold {taken[0]!r}, which the store uses. Rename the column.")
    reading = Reading()

    def describe(outline: Outline) -> dict[str, Any]:
        tell_of_customers(settings, reading)
        return {"fingerprint": stamp()} | store_metadata(settings, reading, outline)

    with atomic_path(target) as partial, scratch_folder() as scratch:
        read = fec.read_orders if settings.format == "fec" else Orders
        orders = read(source, settings, scratch, reading)
        if (outline := write_histories(orders, partial, settings, reading, describe)) is None:
            tell_of_customers(settings, reading)
            cause = " ".join(reading.warnings() if reading.counts["rows"] else ())
            raise WtydError(f"There are no purchases in {orders.name}. {cause or 'Give a row for each order.'}")
    pa.default_memory_pool().release_unused()
    return Store(target, outline=outline)


def write_histories(
    orders: Orders, path: Path, settings: LogSettings, reading: Reading, describe: Callable[[Outline], dict[str, Any]]
) -> Outline | None:
    """Write a store with the metadata that `describe` gives at the end. None, and no file, if no purchase is left."""
    _require_amounts(orders.has_amounts, settings)
    with closing(_histories(orders, settings, reading)) as histories:
        first = next(histories, None)
        return None if first is None else write_store(first, histories, path, describe)


def store_metadata(settings: LogSettings, reading: Reading, outline: Outline) -> dict[str, Any]:
    first, last = (show(time / DAY, settings.time_unit_days) for time in (outline.first, outline.last))
    reading.span = f"The purchases run from {first} to {last}."
    return {
        "resolution": settings.resolution,
        "time_unit_days": settings.time_unit_days,
        "observed_until": settings.observed_until,
        "reading": reading.summary(),
        "notes": reading.notes(),
        "warnings": reading.warnings(),
    }


def _histories(orders: Orders, settings: LogSettings, reading: Reading) -> Generator[pa.Table, None, None]:
    """The store's rows in id order, merged a few parts ahead of the writer."""
    merge = functools.partial(
        merge_orders,
        resolution=settings.resolution,
        from_table=orders.from_table,
        refunds_by_order=orders.has_tied_refunds,
        refunds_by_customer=settings.refunds == "customer",
    )
    with closing(by_customer(orders.batches())) as parts:
        for table, counts in map_ahead(merge, orders.without_outliers(parts)):
            reading.counts.update(counts)
            if table is not None:
                yield table


def tell_of_customers(settings: LogSettings, reading: Reading) -> None:
    """Add the sentences on what was counted while the customers' orders were merged."""
    changing = {name: reading.counts[CHANGING + name] for name in settings.stored_covariates}
    reading.changing = {name: customers for name, customers in changing.items() if customers}
    for name, customers in reading.changing.items():
        reading.note(f"{name!r} changes between the orders of {customers:,} customers. The first order's is used.")
    _tell_of_refunds_not_netted(settings, reading)
    if settings.ended_column:
        _tell_of_ends(reading)
    if twins := reading.counts["kept_twins"]:
        reading.caution(
            f"Kept {twins:,} rows that another file has too, since the files differ in most rows of those dates. "
            "If they are copies, export each date once."
        )
    if missing := reading.counts["not_in_table"]:
        if missing == reading.counts["customers"]:
            raise WtydError("No customer of the log is in data.customer_table. Write the ids alike in both.")
        reading.caution(f"The customer table lacks {missing:,} of the customers, so their covariates are unknown.")


def _tell_of_ends(reading: Reading) -> None:
    ended, came_back = reading.counts["ended"], reading.counts["came_back"]
    if not ended:
        reading.caution("data.ended_column is blank for every customer, so no one is known to have left.")
        return
    reading.note(f"{ended:,} customers have a date of leaving.")
    if came_back:
        reading.caution(
            f"{came_back:,} of the {ended:,} customers with a date of leaving bought after it. They came back, "
            "so from that purchase on their end has no say."
        )


def _tell_of_refunds_not_netted(settings: LogSettings, reading: Reading) -> None:
    if not (cents := reading.counts["cents_not_netted"]):
        return
    money = f"{cents / 100:,.2f}"
    if sold := reading.counts["cents_sold"]:
        money += f", or {cents / sold:.1%} of sales"
    if settings.refunds == "customer":
        reading.caution(f"Refunds exceed their customers' earlier purchases by {money}. That much was not taken off.")
    else:
        reading.details["unmatched_refunds"] = (
            f"They come to {money}. To take them off each customer's earlier purchases, set data.refunds=customer."
        )


def _saved(data: Any, path: Path) -> Path:
    try:
        pq.write_table(data if isinstance(data, pa.Table) else pa.Table.from_pandas(data), path)
    except (pa.ArrowException, ValueError) as error:
        raise WtydError(f"Cannot read the histories ({error.args[0]}). Give each column one type.") from error
    return path


def _ready_made(path: Path, settings: LogSettings) -> Store:
    if settings.customer_table is not None:
        raise WtydError("data.customer_table cannot be joined to a store. Give the order log instead.")
    store = Store(path, settings.resolution)
    _require_amounts(store.has_amounts, settings)
    if not settings.ended_column:
        store.covariates = tuple(name for name in store.covariates if name != ENDED)
    elif ENDED not in store.covariates:
        raise WtydError(f"The store {path} has no dates of leaving. Prepare it again with data.ended_column.")
    if missing := [name for name in settings.stored_covariates if name not in store.covariates]:
        held = listing(store.covariates) or "none"
        raise WtydError(f"The store {path} has no covariate {missing[0]!r} (it has {held}). Prepare it again.")
    if (settings.keep or settings.drop) and not store.reading.get("counts", {}).get("filtered"):
        store.warn("data.keep and data.drop choose the rows of a log, and took none from this store.")
    screened = "stray_date" in store.reading.get("counts", {})  # as it was read, or with that rule off
    if settings.applies("stray_dates") and not screened and not settings.observed_until:
        store.end_before_strays()
    if store.resolution > settings.resolution:
        store.warn("The store merged purchases over a longer period than data.period. Prepare it again to part them.")
    return store


def _require_amounts(has_amounts: bool, settings: LogSettings) -> None:
    if FIRST_AMOUNT in settings.covariates and not has_amounts:
        raise WtydError(f"The covariate {FIRST_AMOUNT} needs amounts. Set data.amount_column, or drop it.")
