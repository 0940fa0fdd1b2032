"""A whole run, for an order log, a summary table or the BG/BB alike: read, train, refine, score, report."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
from lightning.pytorch.loggers import Logger

from wtyd.data.base import CustomerBase, open_base
from wtyd.inference.parallel import ProcessGroup, one_thread
from wtyd.model import ParetoLifetime, Weibull
from wtyd.model.population import Population
from wtyd.model.shop import as_retailer, simulate_orders
from wtyd.parts import Config
from wtyd.predict.fitted import Fitted
from wtyd.progress import Progress
from wtyd.training.callbacks import StepProgress
from wtyd.training.checkpoints import hyperparameters
from wtyd.training.config import preflight
from wtyd.training.estimation.refinement import refine
from wtyd.training.preparation import Prepared, bg_bb_period
from wtyd.training.quiet import contained
from wtyd.training.ranks import cluster
from wtyd.training.run import results, tracking
from wtyd.training.run.failures import recorded
from wtyd.training.run.folder import RunFolder, run_folder
from wtyd.training.trainer import train


def train_command(config: Config, in_sweep: bool = False) -> None:
    """For `wtyd train`."""
    with recorded(config, refusals_too=in_sweep):
        config = preflight.checked(config)
        tracking.check_logger(config["logger"])
        path = config["data"]["path"]
        if path is None:
            log, config = _shop(config)
        else:
            log = [*map(str, path)] if isinstance(path, list) else str(path)
        cluster.on_every_rank(run, config["trainer"], log, config, str(config["out"]))


def fit(orders: Any, config: Config) -> tuple[Fitted, list[str]]:
    """For `wtyd.fit`: the model, and the warnings. The log is read once, however many ranks there are."""
    with _opened(orders, config) as base:
        fitted = cluster.on_every_rank(_fit_silently, config["trainer"], base, config)
    return fitted, [*base.warnings, *fitted.record.warnings]


def run(log: Any, config: Config, out: str) -> Fitted:
    """Every rank runs this from top to bottom, and rank zero writes the results into the folder `out`."""
    started, timings = time.time(), dict[str, float]()
    with contained(), ExitStack() as stack:
        folder = stack.enter_context(run_folder(out, cluster.is_leader(config["trainer"])))
        with _timed(timings, "read"):
            with folder.preparing_store():
                base = stack.enter_context(_opened(log, config, folder.store))
            prepared = Prepared.from_base(base, config)
        checkpoint = folder.checkpoint(prepared.identity())
        logger = stack.enter_context(tracking.open_logger(config, folder))
        _announce(base, folder, checkpoint.exists())

        with _timed(timings, "gradient"):
            fitted, processes = _trained(prepared, config, logger, checkpoint)

        stack.enter_context(one_thread())
        with _timed(timings, "newton"):
            shown = replace(processes, progress=Progress(shown=processes.rank == 0))
            fitted = refine(fitted, prepared.data, prepared.events, shown)

        with _timed(timings, "score"):
            evaluation = results.score_everyone(fitted, base, config, folder, processes)

        if processes.rank == 0:
            with _timed(timings, "report"):
                has_report = config["report"] and base.has_purchase_dates
                figures = results.write_report(evaluation, folder) if has_report else {}
            summary = evaluation.summary | {"timings": timings | {"total": time.time() - started}, "config": config}
            results.write_summary(summary, folder)
            tracking.log_results(logger, config["logger"], summary, folder.model, figures)
            results.print_headlines(summary, folder)
        return fitted


def _fit_silently(base: CustomerBase, config: Config) -> Fitted:
    """The stages of `run` that lead to the model, with nothing printed or written."""
    with contained():
        prepared = Prepared.from_base(base, config)
        fitted, processes = _trained(prepared, config)
        with one_thread():
            return refine(fitted, prepared.data, prepared.events, processes)


def _trained(
    prepared: Prepared, config: Config, logger: Logger | None = None, checkpoint: Path | None = None
) -> tuple[Fitted, ProcessGroup]:
    """The model after its gradient steps, of which the BG/BB has none, and the ranks that met for them."""
    fitted = prepared.fitted
    if not fitted.has_renewal_process:
        return fitted, ProcessGroup()
    callbacks, saved = [StepProgress()] if checkpoint else [], hyperparameters(fitted, prepared.events)
    steps, processes = train(
        fitted.renewal_engine.network, prepared.source, config, callbacks, logger, checkpoint, saved
    )
    return fitted.with_record(**steps), processes


@contextmanager
def _opened(log: Any, config: Config, store: Path | None = None) -> Iterator[CustomerBase]:
    settings, dates = preflight.log_settings(config), {name: config["data"][name] for name in ("cutoff", "end")}
    with open_base(log, settings, dates, bg_bb_period=bg_bb_period(config), keep_store_at=store) as base:
        yield base


def _shop(config: Config) -> tuple[pa.Table, Config]:
    """Three years of a simulated shop, the last held out. It is the same shop for every `seed`."""
    orders = simulate_orders(as_retailer(Population(Weibull(), ParetoLifetime())), 6000, days=1096, seed=0)
    return orders, {**config, "data": {**config["data"], "cutoff": config["data"]["cutoff"] or "2020-12-31"}}


def _announce(base: CustomerBase, folder: RunFolder, resuming: bool) -> None:
    if folder.leader:
        print(*base.notes, sep="\n", file=sys.stderr)
        if resuming:
            print("Resuming from the last checkpoint.", file=sys.stderr)


@contextmanager
def _timed(timings: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[name] = time.perf_counter() - started
