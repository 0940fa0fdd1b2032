"""Each encoder as the neural head, beside boosted trees, on a shop whose customers speed up or slow down for good."""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from trees import count_between, read_purchases, trees_forecast

import wtyd
from wtyd.evaluation.deviance import deviance

START, CUTOFF, HORIZON = pd.Timestamp("2020-01-01"), pd.Timestamp("2021-12-31"), 182


def drifting_shop(customers: int) -> pd.DataFrame:
    """Weibull gaps whose scale grows or shrinks with the customer's age, each at a steady rate of their own."""
    rng, last_day, rows = np.random.default_rng(0), (CUTOFF - START).days + HORIZON, []
    for customer in range(customers):
        born, scale, growth_a_year = rng.integers(0, 600), rng.lognormal(np.log(25), 0.5), rng.normal(0, 0.7)
        lifetime, age = min(1500 * rng.pareto(1.5), last_day - born), 0.0
        while age <= lifetime:
            rows.append((customer, START + pd.Timedelta(days=born + int(age))))
            age += max(scale * np.exp(growth_a_year * age / 365), 1.0) * rng.weibull(2)
    return pd.DataFrame(rows, columns=["customer_id", "date"]).drop_duplicates()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--customers", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--encoders", nargs="+", default=["mlp", "gru", "transformer"])
    parser.add_argument("settings", nargs="*", help="for the neural head, such as head.steps=600")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wtyd.WtydWarning)
    orders = drifting_shop(arguments.customers)
    with tempfile.TemporaryDirectory() as folder:
        orders.to_csv(log := Path(folder, "orders.csv"), index=False)
        purchases = read_purchases(log, CUTOFF)

    def show(name: str, forecast: pd.Series) -> None:
        actual = count_between(purchases, 0, HORIZON, forecast.index)
        rmse, loss = (
            np.sqrt(np.mean((actual - forecast) ** 2)),
            np.mean(deviance(np.asarray(actual), forecast.to_numpy() + 1e-9)),
        )
        print(f"{name}: RMSE {rmse:.2f}, deviance {loss:.3f}", flush=True)

    def forecast_with(*settings: str) -> pd.Series:
        model = wtyd.fit(orders, "renewal=weibull", "whole_periods=true", *settings, cutoff=CUTOFF)
        return model.predict(orders, f"{HORIZON}d", CUTOFF).set_index("customer_id")["expected_purchases"]

    show("boosted trees", trees_forecast(purchases[purchases["day"] <= 0], HORIZON))
    for head in ("none", "linear"):
        show(f"head={head}", forecast_with(f"head={head}"))
    for seed in range(arguments.seeds):
        for encoder in arguments.encoders:
            settings = (f"encoder={encoder}", f"seed={seed}")
            show(" ".join(settings), forecast_with("head=neural", *settings, *arguments.settings))


if __name__ == "__main__":
    main()
