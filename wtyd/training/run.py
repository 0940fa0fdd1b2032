"""A whole run: prepare, train, refine, predict, report."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyarrow as pa

from wtyd.data.store.file import Store
from wtyd.data.store.prepare import open_store
from wtyd.inference.assembly import Config
from wtyd.inference.parallel import one_thread
from wtyd.model import ParetoLifetime, Weibull
from wtyd.model.population import Population
from wtyd.model.shop import as_retailer, simulate_orders
from wtyd.predict.fitted import Fitted
from wtyd.training import cluster, preflight, results, tracking
from wtyd.training.callbacks import Progress
from wtyd.training.cold_start import compare_priors
from wtyd.training.estimation import refine
from wtyd.training.fitting import Prepared
from wtyd.training.folder import RunFolder, run_folder
from wtyd.training.quiet import contained
from wtyd.training.rfm import run_rfm
from wtyd.training.trainer import train


def run(log: Any, config: Config, out: str | None = None) -> Fitted:
    """Every rank runs this from top to bottom. With no folder `out`, it is silent and ends with the model."""
    started, timings = time.time(), dict[str, float]()
    with contained(), ExitStack() as stack:
        # Prepare
        folder = stack.enter_context(run_folder(out, cluster.is_leader(config["trainer"]))) if out else None
        with _timed(timings, "read"):
            store = stack.enter_context(folder.open_store(log, preflight.log_settings(config))) if folder else log
            prepared = Prepared.of(store, config)
        fitted, logger, checkpoint = prepared.fitted, None, None
        if folder:
            checkpoint = folder.checkpoint(prepared.identity())
            logger = stack.enter_context(tracking.open_logger(config, folder))
            _announce(store, folder, checkpoint.exists())

        # Train
        with _timed(timings, "gradient"):
            record, world = train(fitted.network, prepared.source, config, [Progress()] * bool(out), logger, checkpoint)
            fitted.record |= record

        # Refine
        stack.enter_context(one_thread())
        with _timed(timings, "newton"):
            refine(fitted, prepared.customers, prepared.folds, world, config["calendar"])
            if prepared.held_out is not None:
                fitted.record["cold_start"] = compare_priors(fitted, prepared.source.first, prepared.held_out, world)
        if not folder:
            return fitted

        # Predict
        with _timed(timings, "score"):
            evaluation = results.score_everyone(fitted, prepared.folds, config, folder, world)

        # Report
        if world.rank == 0:
            with _timed(timings, "report"):
                figures = results.write_report(evaluation, folder) if config["report"] else {}
            summary = evaluation.summary | {"timings": timings | {"total": time.time() - started}, "config": config}
            results.write_summary(summary, folder)
            tracking.log_results(logger, config["logger"], summary, folder.model, figures)
            results.print_headlines(summary, folder)
        return fitted


def fit(orders: Any, config: Config) -> tuple[Fitted, list[str]]:
    """For `wtyd.fit`: the model, and the warnings. The log is read once, however many ranks there are."""
    if from_rfm := run_rfm(orders, config):
        return from_rfm
    with open_store(orders, preflight.log_settings(config)) as store:
        fitted = cluster.on_every_rank(run, config["trainer"], store, config)
    return fitted, [*store.warnings, *fitted.record["warnings"]]


def train_command(config: Config) -> None:
    """For `wtyd train`."""
    config = preflight.checked(config)
    path = config["data"]["path"]
    if path is None:
        log, config = _shop(config)
    else:
        log = [*map(str, path)] if isinstance(path, list) else str(path)
    if not run_rfm(log, config, str(config["out"])):
        cluster.on_every_rank(run, config["trainer"], log, config, str(config["out"]))


def _shop(config: Config) -> tuple[pa.Table, Config]:
    """Three years of a simulated shop, the last held out. It is the same shop for every `seed`."""
    orders = simulate_orders(as_retailer(Population(Weibull(), ParetoLifetime())), 6000, days=1096, seed=0)
    return orders, {**config, "data": {**config["data"], "cutoff": config["data"]["cutoff"] or "2020-12-31"}}


def _announce(store: Store, folder: RunFolder, resuming: bool) -> None:
    notes = [note for note in store.notes if note not in store.warnings]
    notes += ["The log is unchanged, so its store is reused."] * store.reused
    notes += ["Resuming from the last checkpoint."] * resuming
    if folder.leader:
        print(*notes, sep="\n", file=sys.stderr)


@contextmanager
def _timed(timings: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[name] = time.perf_counter() - started
