"""`wtyd compare`: rank finished runs on the same data, and find the jobs that failed."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from wtyd.errors import WtydError, warn
from wtyd.training.config import flatten
from wtyd.training.run.failures import NOTE, cause_in
from wtyd.training.run.publication import HIDDEN

RANKINGS = ("log_predictive", "deviance", "inference_gap")
PARTS_SHOWN = ("name", "renewal", "lifetime", "prior", "encoder", "objective")
# Settings that differ between any two runs, or that say nothing of the model.
_UNTELLING = ("out", "seed", "data.path", "logger")
_LEFT_BEHIND = (NOTE, "store.parquet", "metrics.csv", "checkpoint-*.ckpt")
_DIGITS = {"log_predictive": 4, "rmse": 4, "mae": 4, "deviance": 5, "inference_gap": 5}


def leaderboard(folders: Sequence[str], by: str = "log_predictive") -> pd.DataFrame:
    """A row a run, ranked by the holdout's density or deviance or by the inference gap, then by RMSE and time.

    A folder may hold runs at any depth. Each setting that differs between the runs gets a column. If some differ in
    their seed alone, further columns give the mean and the standard deviation over those seeds.
    """
    if by not in RANKINGS:
        raise WtydError(f"Runs cannot be ranked by {by}. Use {' or '.join(RANKINGS)}.")
    summaries = {path.parent: _read(path) for folder in folders for path in _find(folder)}
    if not summaries:
        raise WtydError(f"There is no finished run to compare. {' '.join(failed_jobs(folders))}")
    _check_comparable(summaries, by)

    table = pd.DataFrame([_row(run, summary) for run, summary in summaries.items()])
    settings = _differing_settings([summary["config"] for summary in summaries.values()])
    shown = settings.drop(columns=[f"{part}.name" for part in PARTS_SHOWN], errors="ignore")
    table = pd.concat([table, shown.drop(columns=table.columns, errors="ignore")], axis=1)
    alike = table.groupby(settings.apply(tuple, axis=1) if settings.shape[1] else [0] * len(table))
    if alike["seed"].nunique().max() > 1:
        table["seeds"] = alike["seed"].transform("nunique")
        for name in [name for name in (by, "rmse") if name in table]:
            table[f"{name}_mean"] = alike[name].transform("mean").round(_DIGITS[name])
            table[f"{name}_sd"] = alike[name].transform("std").round(_DIGITS[name] + 1)

    table = table.round(_DIGITS | {"seconds": 1})
    keys = [key for key in (by, "rmse", "seconds") if key in table]
    table = table.sort_values(keys, ascending=[key != "log_predictive" for key in keys])
    table.insert(0, "rank", range(1, len(table) + 1))
    return table


def failed_jobs(folders: Sequence[str]) -> list[str]:
    """A sentence for each job under these folders that was started and did not finish."""
    started: set[Path] = set()
    for folder in map(Path, folders):
        started |= {file.parent for pattern in _LEFT_BEHIND for file in folder.rglob(pattern)}
        for sweep in folder.rglob("multirun.yaml"):  # Hydra numbers a sweep's jobs, and makes each a folder
            started |= {job for job in sweep.parent.iterdir() if job.is_dir() and job.name.isdigit()}
    sentences = []
    for job in sorted(started):
        is_finished = any((each / "summary.json").exists() for each in (job, *job.parents))
        if (cause := cause_in(job)) and (job / "summary.json").exists():
            sentences.append(f"{job} holds the results of an earlier run, since its rerun failed: {cause}")
        elif cause and not is_finished:
            sentences.append(f"{job} failed: {cause}")
        elif not is_finished and job.name not in HIDDEN:
            sentences.append(f"{job} has not finished: it failed, was stopped, or is still running.")
    return sentences


def _row(run: Path, summary: dict[str, Any]) -> dict[str, Any]:
    row = {"run": str(run)} | {part: name for part, name in summary["model"].items() if part in PARTS_SHOWN}
    row["seed"] = summary["config"]["seed"]
    if holdout := summary["holdout"]:
        row |= {name: holdout[name] for name in ("log_predictive", "rmse", "mae")}
    row |= {"seconds": summary["timings"]["total"], "converged": summary["converged"]}
    row["inference_gap"] = summary.get("inference_gap")
    return row | ({"deviance": holdout["deviance"]} if holdout and "deviance" in holdout else {})


def _differing_settings(configs: list[dict[str, Any]]) -> pd.DataFrame:
    """As text without spaces, a row a run. A part's class is left out where its name differs too."""
    rows = [{key: str(value).replace(" ", "") for key, value in flatten(config)} for config in configs]
    table = pd.DataFrame(rows).fillna("-")
    differing = [key for key in table if table[key].nunique() > 1]
    named = [f"{key.removesuffix('.name')}._target_" for key in differing if key.endswith(".name")]
    return table[[key for key in differing if not {key, key.partition(".")[0]} & {*_UNTELLING, *named}]]


def _check_comparable(summaries: dict[Path, dict[str, Any]], by: str) -> None:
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
    if by == "inference_gap":
        return
    if not reference["holdout"]:
        raise WtydError(
            f"{first} has no holdout to be ranked on. Train with data.cutoff=DATE, or rank by inference_gap."
        )
    if by == "deviance" and (older := [run for run, each in summaries.items() if by not in each["holdout"]]):
        raise WtydError(f"{older[0]} has no deviance to be ranked on. Train it again.")
    if by == "log_predictive" and len({bool(each["config"].get("whole_periods")) for each in summaries.values()}) > 1:
        scales = "Some runs count whole periods and others continuous time, so their densities differ in scale"
        warn([f"{scales}. Compare their rmse, or train all with whole_periods=true."])


def _find(folder: str) -> list[Path]:
    found = sorted(path for path in Path(folder).rglob("summary.json") if path.parent.name not in HIDDEN)
    if not found and not failed_jobs([folder]):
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
