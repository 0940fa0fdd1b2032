"""What a run writes to its folder, and prints."""

import json
import sys
from contextlib import nullcontext
from typing import Any

import pyarrow as pa
from tqdm import tqdm

from wtyd.atomic import atomic_path
from wtyd.data.export import table_writer
from wtyd.data.sampling import Folds
from wtyd.evaluation.headlines import headlines
from wtyd.evaluation.summary import Evaluation, summarize
from wtyd.inference.assembly import Config
from wtyd.inference.parallel import World
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.training.folder import RunFolder


def score_everyone(fitted: Fitted, folds: Folds, config: Config, folder: RunFolder, world: World) -> Evaluation:
    """All ranks score; rank zero writes the model and the customers' table."""
    if leader := world.rank == 0:
        folder.clear_results()
        fitted.save(folder.model)
    with (
        table_writer(folder.path / "customers.parquet") if leader else nullcontext(lambda _: None) as write,
        tqdm(desc="Scoring", total=folds.customers, unit=" customers", disable=not leader) as bar,
    ):

        def keep(table: pa.Table) -> None:
            write(table)
            bar.update(len(table))

        options = ForecastOptions.of(config, folds.window.holdout)
        return summarize(fitted, folds.store, folds.window, options, world, keep, config["report"])


def write_report(evaluation: Evaluation, folder: RunFolder) -> dict[str, Any]:
    from wtyd import report  # a run without one is spared the import

    return report.write_report(evaluation, folder.path / "report.html")


def write_summary(summary: Config, folder: RunFolder) -> None:
    """summary.json comes last, so it marks a finished run."""
    with atomic_path(folder.path / "summary.json") as scratch:
        scratch.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")
    folder.clear_leftovers()


def print_headlines(summary: dict[str, Any], folder: RunFolder) -> None:
    text, encoding = "\n".join([*headlines(summary), f"The results are in {folder.path}."]), sys.stdout.encoding
    print(text.encode(encoding, "backslashreplace").decode(encoding) if encoding else text, flush=True)
    for warning in summary["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
