"""A whole run: read the log, fit, score every customer, and write the results to `out`."""

import hashlib
import json
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from filelock import FileLock
from tqdm import tqdm

from wtyd.atomic import atomic_path
from wtyd.data.export import table_writer
from wtyd.data.prepare import open_store
from wtyd.data.store import Store
from wtyd.evaluation.headlines import headlines
from wtyd.evaluation.summary import Evaluation, summarize
from wtyd.inference.assembly import Config
from wtyd.model import ParetoLifetime, Weibull
from wtyd.model.population import Population
from wtyd.model.shop import as_retailer, simulate_orders
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.training import preflight, tracking
from wtyd.training.callbacks import Progress
from wtyd.training.config import flatten
from wtyd.training.descent import Descended
from wtyd.training.fitting import Fitting
from wtyd.training.folder import RunFolder, run_folder
from wtyd.training.quiet import contained


def train(config: Config) -> None:
    started, config = time.time(), preflight.checked(config)
    if config["data"]["path"] is None:
        log, config = _shop(config)
    else:
        log = str(config["data"]["path"])

    with contained(), run_folder(str(config["out"])) as folder, ExitStack() as stack:
        with FileLock(folder.store_lock):  # of ranks that start together, one prepares and the others reuse
            store = stack.enter_context(open_store(log, preflight.log_settings(config), folder.store))
        fitting = Fitting.of(store, config)
        checkpoint = folder.checkpoint(_identity(fitting))
        if folder.leader:
            notes = [note for note in store.notes if note not in store.warnings]
            notes += ["The log is unchanged, so its store is reused."] * store.reused
            notes += ["Resuming from the last checkpoint."] * checkpoint.exists()
            print(*notes, sep="\n", file=sys.stderr)

        logger, failed = tracking.open_logger(config["logger"], folder.path), True
        try:
            if logger and folder.leader:
                logger.log_hyperparams(dict(flatten(config)))  # a sweep locks bare keys such as `encoder`
            outputs = _Outputs(config, folder, store, fitting, started, time.time() - started)
            fitting.run(outputs.write, logger, checkpoint, [Progress()])
            failed = False
        finally:
            tracking.close_logger(logger, failed)


@dataclass(frozen=True)
class _Outputs:
    config: Config
    folder: RunFolder
    store: Store
    fitting: Fitting
    started: float
    reading_seconds: float

    def write(self, fitted: Fitted, descended: Descended, newton_seconds: float) -> None:
        """All ranks score; rank zero writes. summary.json comes last, so it marks a finished run."""
        out = self.folder.path
        timings = {"read": self.reading_seconds, "gradient": descended.seconds, "newton": newton_seconds}
        if descended.world.rank:
            self._score(fitted, descended)
            return
        self.folder.clear_results()
        fitted.save(out / "model.safetensors")
        with _timed(timings, "score"):
            evaluation = self._score(fitted, descended)
        figures: dict[str, Any] = {}
        with _timed(timings, "report"):
            if self.config["report"]:
                from wtyd.report import write_report  # matplotlib is slow to import

                figures = write_report(evaluation, out / "report.html")

        summary = evaluation.summary | {
            "timings": timings | {"total": time.time() - self.started},
            "config": self.config,
        }
        with atomic_path(out / "summary.json") as scratch:
            scratch.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")
        self.folder.clear_leftovers()
        tracking.log_results(descended.logger, self.config["logger"], summary, out / "model.safetensors", figures)
        print(*headlines(summary), f"The results are in {out}.", sep="\n", flush=True)
        for warning in summary["warnings"]:
            print(f"Warning: {warning}", file=sys.stderr)

    def _score(self, fitted: Fitted, descended: Descended) -> Evaluation:
        calendar, folds, leader = self.fitting.calendar, self.fitting.source.folds, descended.world.rank == 0
        assert folds is not None
        with (
            table_writer(self.folder.path / "customers.parquet") if leader else nullcontext(lambda _: None) as write,
            tqdm(desc="Scoring", total=folds.customers, unit=" customers", disable=not leader) as bar,
        ):

            def keep(table: pa.Table) -> None:
                write(table)
                bar.update(len(table))

            options = ForecastOptions.of(self.config, calendar.holdout)
            return summarize(fitted, self.store, calendar, options, descended.world, keep, self.config["report"])


def _shop(config: Config) -> tuple[pa.Table, Config]:
    """Three years of a simulated shop, the last held out. It is the same shop for every `seed`."""
    orders = simulate_orders(as_retailer(Population(Weibull(), ParetoLifetime())), 6000, days=1096, seed=0)
    return orders, {**config, "data": {**config["data"], "cutoff": config["data"]["cutoff"] or "2020-12-31"}}


def _identity(fitting: Fitting) -> str:
    """A checkpoint is resumed only by a run with the same settings and the same customers."""
    first, folds = fitting.source.first, fitting.source.folds
    settings = {key: value for key, value in fitting.fitted.config.items() if key not in ("workers", "report")}
    digest = hashlib.sha256(json.dumps([settings, folds and (folds.customers, folds.repeats)]).encode())
    for values in (first.gaps, first.frequency, first.total_time, first.covariates):
        digest.update(values.numpy().tobytes())
    return digest.hexdigest()[:12]


@contextmanager
def _timed(timings: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[name] = time.perf_counter() - started
