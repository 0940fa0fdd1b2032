"""What a run writes to its folder, and prints."""

import json
import sys
from contextlib import nullcontext
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from lightning.pytorch.loggers import CSVLogger, Logger
from tqdm import tqdm

from wtyd.atomic import atomic_path
from wtyd.data.base import CustomerBase
from wtyd.data.export import table_writer
from wtyd.evaluation.headlines import headlines
from wtyd.evaluation.summary import Evaluation, summarize
from wtyd.inference.parallel import ProcessGroup
from wtyd.parts import Config
from wtyd.predict.fitted import Fitted
from wtyd.saving import model_file
from wtyd.terminal import say
from wtyd.training.run import tracking
from wtyd.training.run.folder import MODEL, RunFolder
from wtyd.training.run.publication import SUMMARY


def score_everyone(
    fitted: Fitted, base: CustomerBase, config: Config, folder: RunFolder, processes: ProcessGroup
) -> Evaluation:
    """All ranks score; rank zero writes the model and the customers' table."""
    if leader := processes.rank == 0:
        model_file.save(fitted, folder.work / MODEL)
    with (
        table_writer(folder.work / "customers.parquet") if leader else nullcontext(lambda _: None) as write,
        tqdm(desc="Scoring", total=fitted.record.customers, unit=" customers", disable=not leader) as bar,
    ):

        def keep(table: pa.Table) -> None:
            write(table)
            bar.update(pc.sum(table["weight"]).as_py() if "weight" in table.column_names else len(table))

        options = fitted.forecast_options(base.window.holdout)
        return summarize(fitted, base, options, processes, keep, config["report"])


def write_report(evaluation: Evaluation, folder: RunFolder) -> dict[str, Any]:
    from wtyd import report  # a run without one is spared the import

    return report.write_report(evaluation, folder.work / "report.html")


def conclude(summary: dict[str, Any], folder: RunFolder, logger: Logger | None, figures: Config) -> None:
    """Complete the run's files, make them the folder's, and say what was found."""
    log_results = partial(
        tracking.log_results, logger, summary["config"]["logger"], summary, folder.path / MODEL, figures
    )
    if is_local := isinstance(logger, CSVLogger):  # metrics.csv is one of the run's files
        log_results()
    with atomic_path(folder.work / SUMMARY) as scratch:  # it comes last, so it marks a finished run
        scratch.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")
    folder.finish()
    if not is_local:  # a server that fails must not cost the results
        log_results()
    say(*headlines(summary), f"The results are in {folder.path}.", file=sys.stdout)
    say(*(f"Warning: {warning}" for warning in summary["warnings"]))
