"""What a run writes to its folder, and prints."""

import json
import sys
from contextlib import nullcontext
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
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
from wtyd.training.run.folder import RunFolder


def score_everyone(
    fitted: Fitted, base: CustomerBase, config: Config, folder: RunFolder, processes: ProcessGroup
) -> Evaluation:
    """All ranks score; rank zero writes the model and the customers' table."""
    if leader := processes.rank == 0:
        folder.clear_results()
        model_file.save(fitted, folder.model)
    with (
        table_writer(folder.path / "customers.parquet") if leader else nullcontext(lambda _: None) as write,
        tqdm(desc="Scoring", total=fitted.record.customers, unit=" customers", disable=not leader) as bar,
    ):

        def keep(table: pa.Table) -> None:
            write(table)
            bar.update(pc.sum(table["weight"]).as_py() if "weight" in table.column_names else len(table))

        options = fitted.forecast_options(base.window.holdout)
        return summarize(fitted, base, options, processes, keep, config["report"])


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
