"""The whole business's forecast against what came, beside repeating last year's same dates."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import wtyd

YEAR = pd.DateOffset(years=1)
GROWTH = {  # the share of four years that has passed when a share u of the customers have come
    "steady": lambda u: u,
    "from nothing, in a line": np.sqrt,
    "fourfold, in a line": lambda u: (np.sqrt(1 + 15 * u) - 1) / 3,
    "by half each year": lambda u: np.log1p(u * (1.5**4 - 1)) / np.log(1.5**4),
    "doubling each year": lambda u: np.log2(1 + 15 * u) / 4,
}


def growing_shop(growth: str, customers: int, seed: int) -> pd.DataFrame:
    """Customers of a simulated shop who have four years of history, each moved to a new first day."""
    orders = wtyd.simulate(5 * customers, length="20y", seed=seed)
    first = orders.groupby("customer_id").date.min().nsmallest(customers)
    days = np.floor(1461 * GROWTH[growth](np.random.default_rng(seed).random(customers)))
    orders["date"] += orders.customer_id.map(pd.Timestamp("2019-01-01") + pd.to_timedelta(days, "D") - first)
    return orders[orders.date < "2023-01-01"]


def errors(orders: pd.DataFrame, cutoff: str, end: str, saved: Path | None = None) -> dict[str, float]:
    start, stop = pd.Timestamp(cutoff), pd.Timestamp(end)
    orders = orders.assign(date=pd.to_datetime(orders.date).dt.normalize())
    known = orders[orders.date <= start]
    model = wtyd.load(saved) if saved and saved.exists() else wtyd.fit(known)
    if saved:
        model.save(saved)
    row = model.forecast(known, stop - start, cutoff, by="total", new_customers=True).iloc[0]

    first = orders.groupby("customer_id").date.transform("min")
    came, before = (orders.date.between(start - n * YEAR, stop - n * YEAR, inclusive="right") for n in (0, 1))
    once = ~orders.duplicated(["customer_id", "date"])
    actual = (came & once).sum()
    found = {
        "purchases": row.total_purchases / actual - 1,
        "last year": (before & once).sum() / actual - 1,
        "held": row.total_purchases_low <= actual <= row.total_purchases_high,
        "half width": (row.total_purchases_high - row.total_purchases_low) / row.total_purchases / 2,
        "new customers": row.new_customers / max((came & once & (orders.date == first)).sum(), 1) - 1,
        "of the new": (row.total_purchases - row.purchases) / max((came & once & (first > start)).sum(), 1) - 1,
        "of the known": row.purchases / (came & once & (first <= start)).sum() - 1,
    }
    if "total_revenue" in row:
        revenue = orders.amount[came].sum()
        found["revenue"] = row.total_revenue / revenue - 1
        found["last year's revenue"] = orders.amount[before].sum() / revenue - 1
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("splits", nargs="*", metavar="LOG,CUTOFF,END", help="CSVs with customer_id, date and amount")
    parser.add_argument("--customers", type=int, default=20_000, help="in each simulated shop, if no log is given")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", type=Path, help="a folder in which to keep the logs' models between runs")
    arguments, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", wtyd.WtydWarning)
    for log, cutoff, end in (split.rsplit(",", 2) for split in arguments.splits):
        name = f"{Path(log).stem} {cutoff}"
        rows[name] = errors(pd.read_csv(log), cutoff, end, arguments.models and arguments.models / name)
    for growth in () if arguments.splits else GROWTH:
        rows[growth] = errors(growing_shop(growth, arguments.customers, arguments.seed), "2021-12-31", "2022-12-31")
    table = pd.DataFrame(rows).T.astype(float)
    table.loc["mean size"] = table.abs().mean()
    print(table.round(3).to_string(na_rep="-"))


if __name__ == "__main__":
    main()
