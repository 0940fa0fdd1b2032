"""Boosted trees' forecasts on real logs, as ratios to Pareto/NBD's: python benchmarks/trees.py SPLITS.csv [LOGS]

SPLITS has a row for each holdout: a `name`, a CSV `file` in the folder LOGS (by default beside SPLITS), a `cutoff` and
an `end`. It may also hold Pareto/NBD's `deviance`, which saves fitting that. LightGBM is in the `benchmarks` extra.

The trees learn from the training window alone. At each of twelve origins inside it, a customer gives one example: their
recency, frequency and spend up to the origin, and the number of days on which they bought after it.
"""

import argparse
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from scipy.special import xlogy
from scipy.stats import gmean

import wtyd

ORIGINS = 12
RECENT_DAYS = (7, 30, 91, 182, 365)
ROUNDS = 250
BOOSTING = {
    "objective": "poisson",
    "learning_rate": 0.05,
    "num_leaves": 15,
    "min_data_in_leaf": 50,
    # A leaf's step is on the log scale, so unless these two hold it back, one heavy buyer can blow up its forecast.
    "max_delta_step": 2,
    "lambda_l2": 5,
    "seed": 0,
    "verbose": -1,
}


def read_purchases(log: Path, cutoff: pd.Timestamp) -> pd.DataFrame:
    """A row for each customer and day with an order. `day` counts from the cutoff, so the holdout's are positive."""
    purchases = pd.read_csv(log, parse_dates=["date"]).drop_duplicates(["customer_id", "date"])
    return purchases.assign(day=(purchases["date"] - cutoff).dt.days)


def features_at(purchases: pd.DataFrame, origin: int) -> pd.DataFrame:
    """A row for each customer who had bought by the day `origin`, from what was known then."""
    known = purchases[purchases["day"] <= origin]
    customers = known.groupby("customer_id")
    count, first, last = customers.size(), customers["day"].min(), customers["day"].max()
    tenure, silence = origin - first, origin - last
    mean_gap = (last - first) / (count - 1)  # missing for one-time buyers, which the trees allow
    columns = {
        "purchases": count,
        "tenure": tenure,
        "silence": silence,
        "mean_gap": mean_gap,
        "silence_in_gaps": silence / mean_gap,
        "purchases_a_day": count / (tenure + 30),  # the extra month keeps a newcomer's pace moderate
    }
    for days in RECENT_DAYS:
        columns[f"purchases_in_{days}_days"] = count_between(known, origin - days, origin, count.index)
    if "amount" in known:
        columns["mean_amount"] = customers["amount"].mean()
    return pd.DataFrame(columns)


def count_between(purchases: pd.DataFrame, after: int, until: int, customers: pd.Index) -> pd.Series:
    inside = purchases[purchases["day"].between(after, until, inclusive="right")]
    return inside.groupby("customer_id").size().reindex(customers, fill_value=0)


def rolling_origins(window: int, horizon: int) -> np.ndarray:
    """Evenly spaced days before the cutoff, in a training window of so many days.

    The earliest lies two horizons or two years back, whichever is more, but leaves two fifths of the window as history.
    The latest lies half a horizon back, or half as far as the earliest if that is less.
    """
    farthest = min(max(2 * horizon, 730), 0.6 * window)
    nearest = min(horizon, farthest) / 2
    return -np.linspace(farthest, nearest, ORIGINS).astype(int)


def trees_forecast(training: pd.DataFrame, horizon: int) -> pd.Series:
    """Each customer's expected purchases in the `horizon` days after the cutoff."""
    examples, counts, exposures = [], [], []
    for origin in rolling_origins(-training["day"].min(), horizon):
        features = features_at(training, origin)
        until = min(origin + horizon, 0)  # a late origin is followed for less than the horizon
        examples.append(features)
        counts.append(count_between(training, origin, until, features.index))
        exposures.append(np.full(len(features), until - origin))
    count, exposure = np.concatenate(counts), np.concatenate(exposures)

    # The trees learn a factor on the base's mean rate, so that examples of different lengths can share them.
    mean_rate = count.sum() / exposure.sum()
    dataset = lightgbm.Dataset(pd.concat(examples), label=count, init_score=np.log(mean_rate * exposure))
    trees = lightgbm.train(BOOSTING, dataset, num_boost_round=ROUNDS)
    today = features_at(training, 0)
    return pd.Series(trees.predict(today) * mean_rate * horizon, index=today.index)


def pareto_nbd_forecast(training: pd.DataFrame, cutoff: str, horizon: int) -> pd.Series:
    orders = training[["customer_id", "date"]]
    model = wtyd.fit(orders, "experiment=pareto_nbd", end=cutoff)
    return model.predict(orders, f"{horizon}d", cutoff).set_index("customer_id")["expected_purchases"]


def deviances(split: pd.Series, logs: Path) -> dict[str, float]:
    """The mean Poisson deviance of each forecast, over the customers known at the cutoff."""
    cutoff = pd.Timestamp(split["cutoff"])
    horizon = (pd.Timestamp(split["end"]) - cutoff).days
    purchases = read_purchases(logs / split["file"], cutoff)
    training = purchases[purchases["day"] <= 0]

    def deviance(forecast: pd.Series) -> float:
        actual, mean = count_between(purchases, 0, horizon, forecast.index), forecast.clip(lower=1e-9)
        return 2 * (xlogy(actual, actual / mean) - actual + mean).mean()

    baseline = split.get("deviance")
    if pd.isna(baseline):
        baseline = deviance(pareto_nbd_forecast(training, split["cutoff"], horizon))
    return {"trees": deviance(trees_forecast(training, horizon)), "pareto_nbd": baseline}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("splits", type=Path, metavar="SPLITS")
    parser.add_argument("logs", type=Path, nargs="?", metavar="LOGS")
    arguments = parser.parse_args()
    logs = arguments.logs or arguments.splits.parent
    rows = {split["name"]: deviances(split, logs) for _, split in pd.read_csv(arguments.splits).iterrows()}
    table = pd.DataFrame.from_dict(rows, orient="index")
    table["ratio"] = table["trees"] / table["pareto_nbd"]
    print(table.round(4).to_string())
    print(f"Geometric mean of the ratios: {gmean(table['ratio']):.4f}")


if __name__ == "__main__":
    main()
