"""Do covariates help to predict new donors? (The paper's section 7.2, on simulated donors in the FEC's format.)

Party and the size of the first gift move a donor's rate here, party moves regularity too, and nothing moves
the lifetime. The state does nothing. The study shows whether the pipeline finds that out.
"""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from wtyd.data.fec_writer import write_fec
from wtyd.model.simulation import draw_histories
from wtyd.studies.cells import Cells, Plain
from wtyd.studies.figures import COLOURS, plots
from wtyd.studies.methods import configure
from wtyd.studies.panels import draw, population_of, seeded
from wtyd.studies.study import Outcome, Study
from wtyd.training.run.stages import fit

PAPER = {
    "state": "no gain",
    "party": "a gain",
    "first_gift": "a gain",
    "global_churn": "as much as with every part free",
    "global_frequency": "much less",
}
CYCLE = np.array(["2019-01-01", "2020-11-03"], dtype="datetime64[D]")
DONOR = {"s_tau": 1.2, "r_tau": 200.0, "s_lambda": 2.0, "r_lambda": 70.0, "s_k": 6.0, "r_k": 4.5}  # in days
PARTIES = pd.DataFrame(
    {"share": [0.55, 0.15, 0.3], "rate": [1.5, 0.5, 0.8], "k": [1.2, 0.9, 0.9]}, ["DEM", "REP", "NONE"]
)
GIFT_ELASTICITY = -0.35  # of the rate
STATES = ("CA", "FL", "NY", "TX")


@dataclass(frozen=True)
class Size:
    customers: int = 10_000
    methods: tuple[str, ...] = ("collapsed", "elbo")
    steps: int = 0


def run(size: Size, cells: Cells) -> Outcome:
    # The paper's donor fit runs a fixed number of steps.
    settings = ["experiment=fec_cold_start", "data.path=itcont.zip", "early_stopping.enabled=false"]
    settings += [f"data.cycle_start={CYCLE[0]}", f"data.cycle_end={CYCLE[1]}"]
    work = [{"config": configure(method, size.steps, *settings), "donors": size.customers} for method in size.methods]
    ours = dict(zip(size.methods, cells.map(_cold_start, work), strict=True))
    table = pd.DataFrame(
        {"method": method, "prior": name} | figures
        for method, result in ours.items()
        for name, figures in result["priors"].items()
    )
    return Outcome(table, _draw(table), ours, PAPER)


def simulate_gifts(donors: int) -> pd.DataFrame:
    """What `write_fec` takes, for donors who arrive evenly over the cycle and always give the same amount."""
    rng, population, days = seeded("donors"), population_of(DONOR), int(np.diff(CYCLE)[0].astype(int)) + 1
    party = PARTIES.sample(donors, replace=True, weights="share", random_state=rng)
    amount, born = np.ceil(rng.lognormal(np.log(40), 1, donors)), rng.uniform(0, days, donors)
    latents = draw(population, donors, rng)
    latents = replace(
        latents,
        rate=latents.rate * torch.tensor(party["rate"].to_numpy() * (amount / 40) ** GIFT_ELASTICITY),
        k=latents.k * torch.tensor(party["k"].to_numpy()),
    )
    histories = draw_histories(population.renewal, latents, torch.from_numpy(days - born), rng)
    who = np.append(np.arange(donors), histories.owner.numpy())
    day = born[who] + np.append(np.zeros(donors), histories.elapsed.numpy())
    fixed = pd.DataFrame({"amount": amount, "party": party.index, "state": rng.choice(STATES, donors)})
    return fixed.iloc[who].assign(donor=who, date=CYCLE[0] + day.astype(int))


def _cold_start(config: Plain, donors: int) -> Plain:
    with tempfile.TemporaryDirectory() as folder:
        write_fec(path := Path(folder, config["data"]["path"]), simulate_gifts(donors))
        return dict(fit(path, config)[0].record.cold_start or {})


def _draw(table: pd.DataFrame) -> Figure:
    figure, [[gain, error]] = plots("Held-out donors, against a prior without covariates", 1, 2, sharey=True)
    methods = table.groupby("method", sort=False)
    for i, (method, rows) in enumerate(methods):
        baseline, rows = rows.iloc[0], rows.iloc[1:]
        height = np.arange(len(rows)) + 0.8 * ((i + 0.5) / len(methods) - 0.5)
        style = {"height": 0.8 / len(methods), "color": COLOURS[method], "label": method}
        gain.barh(height, rows["gain"], xerr=2 * rows["gain_standard_error"], **style)
        error.barh(height, baseline["frequency_mse"] - rows["frequency_mse"], **style)
    gain.set_yticks(range(len(rows)), rows["prior"])
    gain.set(xlabel="gain in log-likelihood (nats a donor)", ylim=(len(rows) - 0.5, -0.5))
    error.set(xlabel="fall in the squared error of the frequency")
    gain.locator_params(axis="x", nbins=5)
    error.legend(frameon=False)
    return figure


STUDY = Study(run, Size(), Size(customers=4_100_000))
