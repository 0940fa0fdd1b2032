"""How often customers' value falls in its interval: on simulated shops, or on a log that is given."""

import argparse
import warnings

import numpy as np
import pandas as pd

import wtyd

SHOPS = {"retailer": {}, "loyal regulars": {"r_lambda": 60.0, "r_tau": 2500.0}}


def coverage(orders: pd.DataFrame, cutoff: str, end: str) -> pd.DataFrame:
    """A row a level. Value is often exactly zero, so each tail is counted among those whose bound is above zero."""
    model, days = wtyd.fit(orders, cutoff=cutoff), (pd.Timestamp(end) - pd.Timestamp(cutoff)).days
    later = orders[orders.date.between(cutoff, end, inclusive="right")]
    worth = (later.amount * 1.1 ** ((pd.Timestamp(cutoff) - later.date).dt.days / 365.25)).groupby(later.customer_id)
    rows = {}
    for level in (0.5, 0.8, 0.9, 0.98):
        scores = model.predict(orders, f"{days}d", cutoff, interval=level).set_index("customer_id")
        actual = worth.sum().reindex(scores.index, fill_value=0)
        rows[level] = {
            "inside": actual.between(scores.clv_low, scores.clv_high).mean(),
            "each_tail_should_be": (1 - level) / 2,
            "above": (actual > scores.clv_high)[scores.clv_high > 0].mean(),
            "below": (actual < scores.clv_low)[scores.clv_low > 0].mean()
            if (scores.clv_low > 0).sum() > 100
            else np.nan,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", nargs="?", help="a CSV with customer_id, date and amount")
    parser.add_argument("--cutoff", default="2020-12-31")
    parser.add_argument("--end", default="2021-12-30")
    parser.add_argument("--customers", type=int, default=12_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wtyd.WtydWarning)
    if arguments.log:
        logs = {arguments.log: pd.read_csv(arguments.log, parse_dates=["date"])}
    else:
        logs = {name: wtyd.simulate(arguments.customers, length="3y", parameters=each) for name, each in SHOPS.items()}
    tables = {name: coverage(orders, arguments.cutoff, arguments.end) for name, orders in logs.items()}
    print(pd.concat(tables).round(3).to_string(na_rep="-"))


if __name__ == "__main__":
    main()
