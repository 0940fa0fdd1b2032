"""Holdout error and wall time beside the peers, and the time that WTYD takes to match each of them."""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from measure import LIFETIMES, WTYD, measure, train

BUDGETS = {
    "wtyd, the paper's model": ("experiment=wtyd",),
    "wtyd, defaults": (),
}


def has_btydplus() -> bool:
    command = ["Rscript", "-e", "library(BTYDplus)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", nargs="?", help="a CSV with customer_id and date (default: 3,000 simulated customers)")
    parser.add_argument("--cutoff", default="2023-02-14")
    parser.add_argument("--end", default="2024-02-14")
    parser.add_argument("--mcmc-up-to", type=int, default=5000, metavar="CUSTOMERS")
    arguments = parser.parse_args()
    dates = (arguments.cutoff, arguments.end)

    with tempfile.TemporaryDirectory() as name:
        folder, log = Path(name), arguments.log or Path(name, "orders.csv")
        if not arguments.log:
            measure(*WTYD, "simulate", "-o", log, "--customers", 3000)
        orders = pd.read_csv(log, parse_dates=["date"]).drop_duplicates(["customer_id", "date"])
        actual = orders[orders.date.between(*dates, inclusive="right")].groupby("customer_id").size()
        rows = {}

        def record(label: str, seconds: float, forecast: pd.DataFrame) -> None:
            predicted = forecast.set_index("customer_id").expected_purchases
            error = predicted - actual.reindex(predicted.index, fill_value=0)
            rows[label] = {"seconds": seconds, "mae": error.abs().mean(), "rmse": (error**2).mean() ** 0.5}

        for label, settings in BUDGETS.items():
            cost, summary = train(log, folder / "run", f"data.cutoff={dates[0]}", f"data.end={dates[1]}", *settings)
            record(label, cost.seconds, pd.read_parquet(folder / "run" / "customers.parquet"))
        for model in ("bg_nbd", "pareto_nbd"):
            cost = measure(*LIFETIMES, model, log, folder / "peer.parquet", *dates)
            record(f"lifetimes {model}", cost.seconds, pd.read_parquet(folder / "peer.parquet"))
        if summary["customers"] <= arguments.mcmc_up_to and has_btydplus():
            cost = measure("Rscript", Path(__file__).with_name("pareto_ggg.R"), log, folder / "peer.csv", *dates)
            record("BTYDplus pareto_ggg", cost.seconds, pd.read_csv(folder / "peer.csv"))
        else:
            print("BTYDplus is left out: it is not installed, or the log is too large for it.")

    table = pd.DataFrame(rows).T
    ours = table.loc[list(BUDGETS)]
    for label, peer in table.drop(index=ours.index).iterrows():
        table.loc[label, "our time to match its rmse, over its own"] = (
            ours.seconds[ours.rmse <= peer.rmse].min() / peer.seconds
        )
    print(table.round(4).to_string(na_rep="-"))


if __name__ == "__main__":
    main()
