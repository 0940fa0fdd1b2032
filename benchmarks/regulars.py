"""Subscribers and heavy buyers cost what others do: whole commands beside lifetimes', in one run.

python benchmarks/regulars.py --cdnow LOG --small LOG... --large LOG... [--plain LOG] [--lifelike LOG]

Each small log is timed against `wtyd train` on CDNOW, and each other one against lifetimes' BG/NBD on the same log.
"""

import argparse
import tempfile
from pathlib import Path

from measure import LIFETIMES, Cost, measure, train

# For each kind of log: the most time, as a ratio, and the most gigabytes.
TARGETS = {"small": (1.5, 1.2), "large": (1.0, 2.0), "plain": (0.4, 1.5), "lifelike": (0.6, 2.0)}
COLUMNS = ("Log", "Seconds", "Beside", "Ratio", "Target", "GB", "Target", "Unresolved", "Met", "Stages")


def row(kind: str, log: Path, cost: Cost, peer: Cost, summary: dict) -> str:
    (most_ratio, most_gigabytes), ratio = TARGETS[kind], cost.seconds / peer.seconds
    met = ratio <= most_ratio and cost.gigabytes <= most_gigabytes and (kind != "small" or not summary["unresolved"])
    beside = f"{'CDNOW' if kind == 'small' else 'BG/NBD'}, {peer.seconds:.1f}"
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in summary["timings"].items() if stage != "total")
    figures = (f"{cost.seconds:.1f}", beside, f"{ratio:.2f}", most_ratio, f"{cost.gigabytes:.2f}", most_gigabytes)
    return " | ".join(map(str, ("", log.stem, *figures, summary["unresolved"], "yes" if met else "no", stages, "")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cdnow", type=Path, metavar="LOG")
    for kind in TARGETS:
        parser.add_argument(f"--{kind}", type=Path, nargs="+", default=[], metavar="LOG")
    parser.add_argument("--keep", metavar="DIR", help="leave the runs here, for exactness.py")
    arguments = parser.parse_args()
    if arguments.small and not arguments.cdnow:
        parser.error("--small needs --cdnow")
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(arguments.keep or scratch)
        cdnow = train(arguments.cdnow, folder / "cdnow")[0] if arguments.small else None
        for kind in TARGETS:
            for log in getattr(arguments, kind):
                cost, summary = train(log, folder / f"{kind}-{log.stem}")
                peer = cdnow if kind == "small" else measure(*LIFETIMES, "bg_nbd", log, Path(scratch, "peer.parquet"))
                print(row(kind, log, cost, peer, summary).strip(), flush=True)


if __name__ == "__main__":
    main()
