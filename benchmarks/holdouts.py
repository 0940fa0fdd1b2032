"""The default's forecasts on real logs, as ratios to Pareto/NBD's: python benchmarks/holdouts.py SPLITS.csv [key=value]

SPLITS has a row for each holdout: a `name`, a CSV `file` beside it, a `cutoff` and an `end`. It may also hold
Pareto/NBD's `deviance`, `log_loss` and `rmse`, which saves fitting that.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import train
from scipy.special import xlogy

LOSSES = ["deviance", "log_loss", "rmse"]


def check(log: Path, split: pd.Series, *settings: str) -> pd.Series:
    with tempfile.TemporaryDirectory() as out:
        dates = (f"data.cutoff={split['cutoff']}", f"data.end={split['end']}")
        holdout = train(log, Path(out), *dates, "report=false", *settings)[1]["holdout"]
        table = pd.read_parquet(Path(out, "customers.parquet")).set_index("customer_id")
    orders = pd.read_csv(log)
    days = orders[orders["date"].between(split["cutoff"], split["end"], "right")].groupby("customer_id")["date"]
    count = days.nunique().reindex(table.index, fill_value=0)
    mean, chance = table["expected_purchases"].clip(lower=1e-9), table["p_active"].clip(1e-4, 1 - 1e-4)
    written_off = (table["frequency"] >= 3) & (chance < 0.05)
    figures = {
        "deviance": 2 * (xlogy(count, count / mean) - count + mean).mean(),
        "log_loss": -np.log(chance.where(count > 0, 1 - chance)).mean(),
        "rmse": holdout["rmse"],
        "total": holdout["predicted"] / holdout["actual"] - 1,
        "held": float(holdout["predicted_low"] <= holdout["actual"] <= holdout["predicted_high"]),
        "half_width": (holdout["predicted_high"] - holdout["predicted_low"]) / 2 / holdout["predicted"],
        "due_back": chance[written_off].sum(),
        "came_back": (count[written_off] > 0).sum(),
    }
    return pd.Series(figures)


def main(splits: str, *settings: str) -> None:
    rows = {}
    for _, split in pd.read_csv(splits).iterrows():
        log = Path(splits).with_name(split["file"])
        baseline = split if set(LOSSES) <= set(split.index) else check(log, split, "experiment=pareto_nbd")
        rows[split["name"]] = row = check(log, split, *settings)
        row[LOSSES] /= baseline[LOSSES].astype(float)
    table = pd.DataFrame(rows).T
    overall = np.exp(np.log(table[LOSSES]).mean()).to_dict() | table[["held", "due_back", "came_back"]].sum().to_dict()
    table.loc["all"] = overall | {"total": table["total"].abs().mean(), "half_width": table["half_width"].median()}
    print(table.round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
