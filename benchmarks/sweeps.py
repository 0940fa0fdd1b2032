"""Does each setting of each shipped sweep move its metric by more than the seed does?

One setting at a time takes its values, or the ends of its range, while the others keep their defaults.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from omegaconf import OmegaConf

import wtyd

CUTOFF = "2020-12-31"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweeps", nargs="*", default=sorted(Path(__file__).parents[1].glob("sweeps/*.yaml")))
    parser.add_argument("--customers", type=int, default=3000)
    parser.add_argument("--steps", type=int, default=300, help="gradient steps, where the encoder is on trial")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wtyd.WtydWarning)
    # Regularity varies widely here, so that the ITTs have something to tell.
    orders = wtyd.simulate(arguments.customers, length="3y", parameters={"s_k": 3.0, "r_k": 1.2, "r_tau": 600.0})

    def metric(name: str, *words: str) -> float:
        words += (f"data.cutoff={CUTOFF}", "parameter_intervals.method=none")
        if name == "holdout/log_predictive":
            return wtyd.fit(orders, *words, "trainer.max_steps=30").evaluate(orders, CUTOFF)["log_predictive"]
        steps = (f"trainer.max_steps={arguments.steps}", f"compilation.steps={arguments.steps // 3}")
        return wtyd.fit(orders, *words, *steps, "newton.enabled=false")._fitted.record.inference_gap

    rows = []
    for file in arguments.sweeps:
        sweep = OmegaConf.to_container(OmegaConf.load(file))
        fixed = [word for word in sweep["command"] if "$" not in word and word != "logger=wandb"]
        for key, space in sweep["parameters"].items():
            values, seeds = space.get("values") or [space["min"], space["max"]], range(arguments.seeds)
            name = sweep["metric"]["name"]
            found = np.array([[metric(name, *fixed, f"{key}={x}", f"seed={seed}") for seed in seeds] for x in values])
            means = ", ".join(f"{value}: {mean:.4f}" for value, mean in zip(values, found.mean(1), strict=True))
            spreads = {"by_setting": np.ptp(found.mean(1)), "by_seed": np.ptp(found, axis=1).max()}
            rows.append({"sweep": Path(file).stem, "setting": key, **spreads, "means": means})
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
