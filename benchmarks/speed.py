"""Whole commands beside lifetimes', in one run. Logs that are not given are simulated; CDNOW is then left out."""

import argparse
import os
import tempfile
from pathlib import Path

from measure import LIFETIMES, WTYD, Cost, measure, train

from wtyd.model.shop import RETAIL

WITHOUT_AVX512 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}
JOBS = ("plain", "tenth", "lifelike", "cdnow", "everyone", "ranks")


def show(job: str, cost: Cost, peer: Cost | None = None, summary: dict | None = None) -> None:
    line = f"{job}: {cost.seconds:.1f} s, {cost.gigabytes:.2f} GB"
    if peer:
        line += f"; over {peer.seconds:.1f} s and {peer.gigabytes:.2f} GB: {cost.seconds / peer.seconds:.2f}"
    if summary:
        line += "; " + ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in summary["timings"].items())
    if summary and job != "cdnow train":
        worst = max(abs(summary["parameters"][key] / truth - 1) for key, truth in RETAIL.items())
        line += f"; parameters within {worst:.1%}, fitted on {summary['fitted_customers']:,}"
    print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--customers", type=int, default=5_100_000)
    for name in ("plain", "tenth", "lifelike", "cdnow"):
        parser.add_argument(f"--{name}", metavar="LOG")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--no-avx512", action="store_true", help="for torch, its BLAS and NumPy, in both programs")
    parser.add_argument("--keep", metavar="DIR", help="leave the runs here, for exactness.py")
    arguments = parser.parse_args()
    os.environ.update(WITHOUT_AVX512 if arguments.no_avx512 else {})
    with tempfile.TemporaryDirectory() as scratch:
        folder, wanted = Path(arguments.keep or scratch), set(arguments.jobs)

        def log(name: str, customers: int, *parts: str) -> Path:
            path = Path(getattr(arguments, name) or Path(scratch, f"{name}.parquet"))
            if not getattr(arguments, name) and not path.exists():
                measure(*WTYD, "simulate", "-o", path, "--customers", customers, *parts)
            return path

        def run(job: str, path: Path, *settings: str, peer: Cost | None = None) -> Cost:
            cost, summary = train(path, folder / job.split()[0], *settings)
            show(job, cost, peer, summary)
            return cost

        def lifetimes(model: str, path: Path) -> Cost:
            return measure(*LIFETIMES, model, path, Path(scratch, "peer.parquet"))

        size, whole = arguments.customers, None
        if "plain" in wanted:
            whole = run("plain", log("plain", size), peer=lifetimes("bg_nbd", log("plain", size)))
        if "tenth" in wanted:
            run("tenth", log("tenth", size // 10), peer=whole)
        if "lifelike" in wanted:
            path = log("lifelike", size, "lapses=true", "season=true")
            run("lifelike", path, peer=lifetimes("bg_nbd", path))
        if "cdnow" in wanted and (path := arguments.cdnow):
            run("cdnow train", path, peer=(peer := lifetimes("pareto_nbd", Path(path))))
            show(
                "cdnow predict",
                measure(*WTYD, "predict", folder / "cdnow", path, "-o", Path(scratch, "x.parquet")),
                peer,
            )
        if "everyone" in wanted:
            run("everyone", log("plain", size), "newton.customers=all")
        if "ranks" in wanted:
            ranks = ("trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=2")
            run("ranks (two, everyone)", log("plain", size), "newton.customers=all", *ranks)


if __name__ == "__main__":
    main()
