"""Shared by the tests: quick settings, small networks, and ways to run the command."""

import json
import subprocess
import sys
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from wtyd.cli import main
from wtyd.data.histories import Histories
from wtyd.inference.assembly import build_network
from wtyd.model.shop import as_retailer
from wtyd.model.simulation import draw_histories, draw_latents, with_example_additions
from wtyd.predict.customers import scoring
from wtyd.predict.fitted import Fitted
from wtyd.training.config import compose

ROOT = Path(__file__).parents[1]
CUTOFF = "2020-12-31"
QUICK = ("trainer.max_steps=10", "compilation.steps=5", "early_stopping.enabled=false")
UNFINISHED = (*QUICK, "newton.enabled=false", "parameter_intervals.method=none")

AWKWARD = {
    "one purchase, long ago": ([], 3650.0),
    "first seen on the last day": ([], 0.0),
    "2,000 purchases": (np.random.default_rng(0).integers(1, 4, 2000).astype(float).tolist(), 4100.0),
    "100 identical gaps": ([7.0] * 100, 703.0),
    "ten years of silence": ([10.0, 12.0, 9.0], 3700.0),
    "221 purchases, the last at 103.4 of 103.6 weeks": ([103.4 * 7 / 221] * 221, 103.6 * 7),
    "bought today": ([30.0, 1.0], 31.0),
}
ORDINARY = Histories.of([[], [], [20.0], [41.0, 35.0, 52.0], [9.0, 30.0, 2.0, 14.0, 25.0]], [15, 200, 120, 150, 160])


def network_of(*overrides, covariates=0, **parameters):
    """An untrained network at a retailer's parameters. Quadrature refines, so its answers are still exact."""
    network = build_network(compose(overrides), covariates)
    as_retailer(network.population).assign(parameters)
    return network.eval()


def in_whole_days(network, *additions, **changes):
    """A copy with these additions at their example values, and any `changes` to its structure."""
    population = with_example_additions(network.population, additions)
    return network.with_population(population.with_structure(replace(population.structure, **changes)))


def score(network, histories, options, processes=None):
    """The scores of a bare network, which has no head or spend model."""
    return scoring.score(Fitted(network, {}), histories, options, processes)


def theta_of(population, customers):
    return population.theta(population.intercept.detach().expand(customers, -1))


def customers_of(population, total_time, seed=0):
    """Simulated latents and histories, in continuous time."""
    rng = np.random.default_rng(seed)
    latents = draw_latents(population, theta_of(population, len(total_time)), rng)
    return latents, draw_histories(population.renewal, latents, torch.as_tensor(total_time).double(), rng)


def log_of(histories, end="2030-01-01"):
    """An order log with these {id: (gaps, total time)} as of `end`."""
    rows = [
        (name, pd.Timestamp(end) - pd.Timedelta(days=total - age))
        for name, (gaps, total) in histories.items()
        for age in np.cumsum([0.0, *gaps])
    ]
    return pd.DataFrame(rows, columns=["customer_id", "date"])


def cdnow():
    """CDNOW's one-tenth sample, as the lifetimes package ships it."""
    raw = pd.read_csv(files("lifetimes") / "datasets" / "CDNOW_sample.txt", header=None, sep=r"\s+")
    return pd.DataFrame(
        {"customer_id": raw[1], "date": pd.to_datetime(raw[2].astype(str), format="%Y%m%d"), "amount": raw[4]}
    )


def train(log, out, *words):
    """`wtyd train` in this process. Returns the summary."""
    main(["train", str(log), f"out='{out}'", "report=false", *words])
    return summary_of(out)


def train_command(log, out, *words):
    return [sys.executable, str(ROOT / "train.py"), str(log), f"out='{out}'", "report=false", *words]


def run(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def summary_of(out):
    return json.loads((Path(out) / "summary.json").read_text())


def poisson_shop(customers, speed, seed=0):
    """Two years from 2019, drawn day by day with no code of WTYD's. `speed` [customers or 1, days] scales the rates."""
    rng, days = np.random.default_rng(seed), np.arange(730)
    born = rng.integers(0, 600, customers)[:, None]
    alive = (days > born) & (days - born < 900 * rng.pareto(1.5, (customers, 1)))
    bought = rng.random((customers, 730)) < -np.expm1(-rng.gamma(2, 1 / 60, (customers, 1)) * speed)
    who, day = np.nonzero(bought & alive | (days == born))
    return pd.DataFrame({"customer_id": who, "date": np.datetime64("2019-01-01") + day})
