"""The gains of `clv`, and what each segment went on to do, on real logs: python benchmarks/decisions.py SPLITS.csv

SPLITS is the table that holdouts.py takes. Settings such as experiment=pareto_nbd may follow it.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
from measure import train

from wtyd.evaluation.gains import RANKINGS
from wtyd.predict.customers.segments import SEGMENTS

FEWEST = 30  # customers in a segment whose share is shown


def check(log: Path, split: pd.Series, *settings: str) -> tuple[pd.Series, pd.Series]:
    """The share of the revenue that each ranking's top tenth brought, and the share of each segment who bought."""
    with tempfile.TemporaryDirectory() as out:
        dates = (f"data.cutoff={split['cutoff']}", f"data.end={split['end']}")
        holdout = train(log, Path(out), *dates, "report=false", *settings)[1]["holdout"]
        table = pd.read_parquet(Path(out, "customers.parquet"))
    bought = (table["actual_purchases"] > 0).groupby(table["segment"])
    gains = pd.Series({name: holdout[key] for name, key in RANKINGS.items()})
    return gains, bought.mean()[bought.size() >= FEWEST].reindex(SEGMENTS)


def main(splits: str, *settings: str) -> None:
    gains, bought = {}, {}
    for _, split in pd.read_csv(splits).iterrows():
        log = Path(splits).with_name(split["file"])
        if "amount" in pd.read_csv(log, nrows=0):
            gains[split["name"]], bought[split["name"]] = check(log, split, *settings)
    for title, rows in (("The top tenth's share of the revenue", gains), ("The share who bought again", bought)):
        table = pd.DataFrame(rows).T
        table.loc["mean"] = table.mean()
        print(title, table.round(3).to_string(na_rep="-"), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
