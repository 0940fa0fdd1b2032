"""Do the renewal-theory shortcuts keep within their bounds? (The paper's Propositions 2 and 3.)"""

import math
from dataclasses import dataclass

import pandas as pd
import torch
from matplotlib.figure import Figure

from wtyd.engines.continuous.forecast import ContinuousForecaster
from wtyd.engines.options import ForecastOptions
from wtyd.engines.renewal.lifetime_purchases import lifetime_purchases
from wtyd.engines.renewal.state import ForecastState
from wtyd.model import ParetoLifetime, Weibull
from wtyd.model.simulation import Latents, draw_histories
from wtyd.predict.customers.scoring import score
from wtyd.studies import panels
from wtyd.studies.cells import Cells, Plain
from wtyd.studies.figures import plots
from wtyd.studies.methods import configure, is_variational
from wtyd.studies.study import Outcome, Study
from wtyd.training.estimation.continuous import fit_histories

PAPER: Plain = {"proposition_2": {"failures": []}, "proposition_3": {"failures": []}}
REGULARITIES, SILENCES, HORIZON = (0.5, 1.0, 3.0), (0.0, 1.0, 100.0), 100.0  # in mean gaps


@dataclass(frozen=True)
class Size:
    paths: int = 50_000
    customers: int = 1000
    methods: tuple[str, ...] = ("collapsed", "elbo")
    steps: int = 0


def run(size: Size, cells: Cells) -> Outcome:
    lives = [{"regime": regime, "paths": size.paths} for regime in panels.REGIMES]
    waits = [{"k": k, "silence": silence, "paths": size.paths} for k in REGULARITIES for silence in SILENCES]
    table = pd.DataFrame(cells.map(_whole_life, lives) + cells.map(_after_silence, waits))
    table["error"] = (table["renewal_theory"] - table["simulated"]).abs()
    table["holds"] = table["error"] <= table["bound"] + 3 * table["standard_error"]

    ours: Plain = {
        f"proposition_{number}": {
            "cases": len(rows),
            "largest_error_over_bound": float((rows["error"] / rows["bound"]).max()),
            "failures": rows.loc[~rows["holds"], ["case", "renewal_theory", "simulated", "bound"]].to_dict("records"),
        }
        for number, rows in table.groupby("proposition")
    }
    fits = [{"config": configure(method, size.steps), "customers": size.customers} for method in size.methods]
    ours["proposition_3"]["fitted"] = dict(zip(size.methods, cells.map(_fitted, fits), strict=True))
    return Outcome(table, _draw(table), ours, PAPER)


def _whole_life(regime: str, paths: int) -> Plain:
    rng, population = panels.seeded("life", regime), panels.population_of(panels.recovery_truth(regime))
    latents, theory = panels.draw(population, paths, rng), lifetime_purchases(population)
    count = draw_histories(population.renewal, latents, latents.lifetime, rng).frequency
    # The count's variance is infinite, but not that of its excess over rate times lifetime, whose mean is known.
    excess = count - latents.rate * latents.lifetime
    return {
        "proposition": 2,
        "case": regime,
        "renewal_theory": theory["renewal_theory"],
        "computed": theory["monte_carlo"],
        "simulated": theory["renewal_theory"] + excess.mean().item(),
        "standard_error": excess.std().item() / math.sqrt(paths),
        "bound": theory["bound"],
    }


def _after_silence(k: float, silence: float, paths: int) -> Plain:
    """A customer of rate one who never leaves."""
    rng, renewal, one = panels.seeded("silence", k, silence), Weibull(), torch.ones(paths, dtype=torch.float64)
    age = max(silence, 1e-30) * one
    hazard = torch.from_numpy(rng.standard_exponential(paths)) - renewal.log_survival(age.log(), k * one)
    left = HORIZON - (renewal.log_quantile(hazard.log(), k * one).exp() - age)
    latents = Latents(k * one, one, math.inf * one, math.inf * one)
    count = (left >= 0).double() + draw_histories(renewal, latents, left, rng).frequency

    one, theta = one[:1], {"s_tau": one[:1], "r_tau": 1e12 * one[:1]}
    belief = (k * one[None], 0 * one[None, None], one[None, None], one)
    known = ForecastState(renewal, ParetoLifetime(), theta, *belief, age[:1], age[:1], one.long())
    answer = ContinuousForecaster(ForecastOptions(HORIZON, renewal_theory=True)).forecast(known)
    return {
        "proposition": 3,
        "case": f"k {k:g}, silent {silence:g}",
        "renewal_theory": answer["renewal_theory_purchases"].item(),
        "computed": answer["expected_purchases"].item(),
        "simulated": count.mean().item(),
        "standard_error": count.std().item() / math.sqrt(paths),
        "bound": answer["renewal_theory_bound"].item(),
    }


def _fitted(config: Plain, customers: int) -> Plain:
    """How often the bound fails in practice: for a clumpy panel's customers, under their fitted posteriors."""
    histories, *_ = panels.grid_panel(customers, "weibull", "clumpy", "high", dataset=0)
    options = ForecastOptions(panels.HOLDOUT, variational=is_variational(config), renewal_theory=True)
    scores = score(fit_histories(config, histories), histories, options)
    error = (scores["renewal_theory_purchases"] - scores["expected_purchases"]).abs()
    return {
        "share_outside_bound": (error > scores["renewal_theory_bound"] + 1e-6).double().mean().item(),
        "largest_error": error.max().item(),
    }


def _draw(table: pd.DataFrame) -> Figure:
    figure, axes = plots("Renewal theory against simulation", 1, 2)
    for plot, (number, rows) in zip(axes[0], table.groupby("proposition"), strict=True):
        plot.barh(rows["case"], rows["bound"], color="#dddddd", label="bound")
        plot.errorbar(rows["error"], rows["case"], xerr=2 * rows["standard_error"], fmt="ko", label="error")
        plot.set(title=f"Proposition {number}", xlabel="purchases")
        plot.invert_yaxis()
    plot.legend(frameon=False)
    return figure


STUDY = Study(run, Size(), Size(paths=500_000, customers=10_000))
