"""Rank finished runs on the same data."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from wtyd.errors import WtydError, WtydWarning


def leaderboard(folders: Sequence[str], by: str = "log_predictive") -> pd.DataFrame:
    """By the exact holdout density or the inference gap, then error, then time. A folder may hold runs at any depth."""
    if by not in ("log_predictive", "inference_gap"):
        raise WtydError(f"Runs cannot be ranked by {by}. Use log_predictive or inference_gap.")
    summaries = {path.parent: _read(path) for folder in folders for path in _find(Path(folder))}
    first, reference = next(iter(summaries.items()))
    for run, summary in summaries.items():
        if summary["data"]["fingerprint"] != reference["data"]["fingerprint"]:
            raise WtydError(
                f"{first} and {run} were scored on different data or holdouts, so their figures do not compare. "
                "Give runs with the same log, data.cutoff and data.end."
            )
        if by == "inference_gap" and summary.get(by) is None:
            raise WtydError(f"{run} has no inference_gap to be ranked on. Train it again.")
        if by == "log_predictive" and "inference" not in summary and summary["config"]["posterior"] == "variational":
            raise WtydError(f"{run} holds a variational estimate of the density, not the exact one. Train it again.")
    if by == "log_predictive" and not reference["holdout"]:
        raise WtydError(
            f"{first} has no holdout to be ranked on. Train with data.cutoff=DATE, or rank by inference_gap."
        )
    if (
        by == "log_predictive"
        and len({each["config"].get("whole_periods") or False for each in summaries.values()}) > 1
    ):
        scales = "Some runs count whole periods and others continuous time, so their densities differ in scale"
        warnings.warn(f"{scales}. Compare their rmse, or train all with whole_periods=true.", WtydWarning, stacklevel=2)

    rows = [
        {"run": str(run), **summary["model"], "seed": summary["config"]["seed"]}
        | {name: summary["holdout"][name] for name in ("log_predictive", "rmse", "mae") if summary["holdout"]}
        | {"seconds": summary["timings"]["total"], "converged": summary["converged"]}
        | {"inference_gap": summary.get("inference_gap")}
        for run, summary in summaries.items()
    ]
    table = pd.DataFrame(rows).round({"log_predictive": 4, "rmse": 4, "mae": 4, "seconds": 1, "inference_gap": 5})
    keys = [key for key in (by, "rmse", "seconds") if key in table]
    table = table.sort_values(keys, ascending=[key != "log_predictive" for key in keys])
    table.insert(0, "rank", range(1, len(table) + 1))
    return table


def _find(folder: Path) -> list[Path]:
    if not (found := sorted(folder.rglob("summary.json"))):
        raise WtydError(f"There is no finished run in {folder}. Give the `out` folder of one.")
    return found


def _read(path: Path) -> dict[str, Any]:
    try:
        summary = json.loads(path.read_text())
        if {"data", "holdout", "model", "config", "timings", "converged"} <= summary.keys():
            return summary
    except (OSError, ValueError, AttributeError):
        pass
    raise WtydError(f"{path} is not the summary of a WTYD run. Leave its folder out, or train it again.")
