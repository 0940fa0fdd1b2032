"""The spend model beside the plain Gamma-Gamma: the error of customers' revenue, given their true holdout counts."""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers, read_customers
from wtyd.data.settings import LogSettings
from wtyd.data.store.prepare import open_store
from wtyd.data.window import Window
from wtyd.evaluation.selection.spend import learn_spend
from wtyd.model.spend import Spend
from wtyd.training.config import compose


def revenue(spend: Spend, customers: Customers) -> tuple[np.ndarray, np.ndarray]:
    """Each customer's forecast for the purchases that they did make after the cutoff, and what those came to."""
    assert customers.amounts is not None
    index = spend.prices.at(customers.times) if spend.prices else np.ones(len(customers.times))
    purchases = replace(customers, amounts=np.where(np.isnan(customers.amounts), np.nan, index)).spending(True)[1]
    return spend.posterior(customers, Coding())[0] * purchases, customers.spending(held_out=True)[1]


def compare(customers: Customers, settings: dict) -> dict:
    started = time.process_time()
    ours = learn_spend(customers, Coding(), settings)[0]
    seconds = time.process_time() - started
    plain = learn_spend(customers, Coding(), compose(["spend=gamma_gamma"])["spend"])[0]
    assert ours is not None
    assert plain is not None
    (forecast, actual), (before, _) = revenue(ours, customers), revenue(plain, customers)
    return {
        "rmse_ratio": np.linalg.norm(forecast - actual) / np.linalg.norm(before - actual),
        "total": forecast.sum() / actual.sum() - 1,
        "gamma_gamma_total": before.sum() / actual.sum() - 1,
        "drift": ours.prices.drift if ours.prices else 0,
        "season": bool(ours.prices and ours.prices.season),
        "cpu_seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("splits", type=Path, help="a CSV of name, file (a log beside it), cutoff and end")
    parser.add_argument("settings", nargs="*", help="such as spend.season=false")
    arguments = parser.parse_args()
    settings, rows = compose(arguments.settings)["spend"], {}
    for split in pd.read_csv(arguments.splits).itertuples():
        with open_store(arguments.splits.parent / split.file, LogSettings()) as store:
            if store.has_amounts:
                window = Window.of(store, LogSettings(), split.cutoff, split.end)
                rows[split.name] = compare(Customers.concatenate(list(read_customers(store, window))), settings)
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(3).to_string())
    print(
        f"RMSE ratio: geometric mean {np.exp(np.log(table.rmse_ratio).mean()):.3f}, worst {table.rmse_ratio.max():.3f}"
    )


if __name__ == "__main__":
    main()
