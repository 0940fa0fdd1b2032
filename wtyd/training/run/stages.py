"""A whole run, for an order log, a summary table or the BG/BB alike: read, train, refine, score, report."""

import gc
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
from lightning.pytorch.loggers import Logger

from wtyd.data.base import CustomerBase, LogBase, open_base
from wtyd.data.reader.sources import log_files
from wtyd.data.store.ahead import LogReadAhead
from wtyd.errors import WtydError
from wtyd.inference.parallel import ProcessGroup, one_thread
from wtyd.model import ParetoLifetime, Weibull
from wtyd.model.population import Population
from wtyd.model.shop import as_retailer, simulate_orders
from wtyd.parts import Config
from wtyd.predict.fitted import Fitted
from wtyd.progress import Progress
from wtyd.saving.model_file import require_plain
from wtyd.terminal import lossy_messages, say
from wtyd.training.callbacks import StepProgress
from wtyd.training.checkpoints import hyperparameters
from wtyd.training.config import preflight
from wtyd.training.config.unheeded import Request, unheeded_settings
from wtyd.training.estimation.refinement import refine
from wtyd.training.preparation import Prepared, bg_bb_period
from wtyd.training.quiet import contained
from wtyd.training.ranks import cluster
from wtyd.training.run import results, tracking
from wtyd.training.run.failures import recorded
from wtyd.training.run.folder import RunFolder, can_resume, run_folder
from wtyd.training.trainer import train


def train_command(request: Request, in_sweep: bool = False, read_ahead: LogReadAhead | None = None) -> None:
    """For `wtyd train`."""
    with recorded(request.config, refusals_too=in_sweep):
        config: Config = preflight.checked(request.config)
        cluster.check_torchrun(config["trainer"])
        require_plain(config)  # now, and not when the fit is done
        tracking.check_logger(config["logger"])
        path = config["data"]["path"]
        if path is None:
            log, config = _shop(config)
        else:
            log = [*map(str, path)] if isinstance(path, list) else str(path)
        cluster.on_every_rank(run, config["trainer"], read_ahead or log, config, request)


def fit(orders: Any, config: Config, request: Request | None = None) -> tuple[Fitted, list[str]]:
    """For `wtyd.fit`: the model, and the warnings. The log is read once, however many ranks there are."""
    with _opened(orders, config) as base:
        fitted = cluster.on_every_rank(_fit_silently, config["trainer"], base, config)
    unheeded = unheeded_settings(request, config, fitted, base.has_purchase_dates) if request else []
    return fitted, [*unheeded, *base.warnings, *fitted.record.warnings]


def run(log: Any, config: Config, request: Request) -> Fitted:
    """Every rank runs this from top to bottom, and rank zero writes the results into the folder `out`."""
    started, timings = time.time(), dict[str, float]()
    with contained(), lossy_messages(), ExitStack() as stack:
        folder, base, logger, fitted, processes = _up_to_the_model(log, config, stack, timings)
        with _timed(timings, "score"):
            gc.collect()  # so that scoring reuses the memory of the training sample, which Lightning's cycles hold
            evaluation = results.score_everyone(fitted, base, config, folder, processes)

        if cluster.is_leader(config["trainer"]):
            evaluation.summary["warnings"][:0] = unheeded_settings(request, config, fitted, base.has_purchase_dates)
            with _timed(timings, "report"):
                has_report = config["report"] and base.has_purchase_dates
                figures = results.write_report(evaluation, folder) if has_report else {}
            summary = evaluation.summary | {"timings": timings | {"total": time.time() - started}, "config": config}
            results.conclude(summary, folder, logger, figures)
        return fitted


def _up_to_the_model(
    log: Any, config: Config, stack: ExitStack, timings: dict[str, float]
) -> tuple[RunFolder, CustomerBase, Logger | None, Fitted, ProcessGroup]:
    """The stages that need the training sample. What they open stays on the `stack`."""
    leader = cluster.is_leader(config["trainer"])
    with _timed(timings, "read"):
        folder, base, prepared = (_read_as_leader if leader else _read_as_follower)(log, config, stack)
    checkpoint = folder.checkpoint(prepared.identity())
    logger = stack.enter_context(tracking.open_logger(config, folder, checkpoint)) if leader else None

    with _timed(timings, "gradient"):
        fitted, processes = _trained(prepared, config, logger, checkpoint)

    stack.enter_context(one_thread())
    with _timed(timings, "newton"):
        shown = replace(processes, progress=Progress(shown=leader))
        head_checkpoint = folder.checkpoint(prepared.identity("head"))
        fitted = refine(fitted, prepared.data, prepared.events, shown, logger, head_checkpoint)
    return folder, base, logger, fitted, processes


def _read_as_leader(log: Any, config: Config, stack: ExitStack) -> tuple[RunFolder, CustomerBase, Prepared]:
    """Rank zero takes the folder and prepares the store, while any other ranks wait."""
    with cluster.refusing_for_all(config["trainer"]):
        folder = stack.enter_context(run_folder(str(config["out"]), log_files(log)))
        base = stack.enter_context(_opened(log, config, folder.store))
        folder.settle_store(base.store.path if isinstance(base, LogBase) else None)
        prepared = Prepared.from_base(base, config)
    say(*base.notes)
    if can_resume(folder.checkpoint(identity := prepared.identity())):
        say("Resuming from the last checkpoint.")
    cluster.from_leader(config["trainer"], (folder, identity))
    return folder, base, prepared


def _read_as_follower(log: Any, config: Config, stack: ExitStack) -> tuple[RunFolder, CustomerBase, Prepared]:
    """Another rank reuses rank zero's store, or prepares a temporary one where it cannot see that."""
    folder, identity = cluster.from_leader(config["trainer"])
    is_shared = bool(folder.inputs) and folder.store.is_file()
    base = stack.enter_context(_opened(log, config, folder.store if is_shared else None))
    prepared = Prepared.from_base(base, config)
    if prepared.identity() != identity:
        raise WtydError("The ranks differ in their log or their settings. Give all the same command and files.")
    return folder, base, prepared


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


@contextmanager
def _timed(timings: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[name] = time.perf_counter() - started
