"""Are customers ranked rightly by rate, regularity and lifetime? (The paper's section 6.3.)"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.stats import spearmanr
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.posterior.grid import GridPosterior
from wtyd.model.population import Population
from wtyd.model.renewal.censored import CensoredITT
from wtyd.studies import panels
from wtyd.studies.cells import Cells, Plain
from wtyd.studies.figures import COLOURS, plots
from wtyd.studies.methods import PRESETS, configure, is_variational
from wtyd.studies.posterior_means import exact_means, variational_means
from wtyd.studies.study import Outcome, Study
from wtyd.training.estimation.continuous import fit_histories

PAPER = {
    "elbo": {"rate": 0.867, "regularity": 0.725, "lifetime": 0.617},
    "pareto_ggg_by_mcmc": {"rate": 0.881, "regularity": 0.765, "lifetime": 0.655},
}
LATENTS = ["rate", "regularity", "lifetime"]
_SETTING = ["renewal", "regime", "churn"]


@dataclass(frozen=True)
class Size:
    customers: int = 10_000
    renewals: tuple[str, ...] = tuple(panels.RENEWALS)
    regimes: tuple[str, ...] = panels.REGIMES
    churns: tuple[str, ...] = tuple(panels.CHURNS)
    methods: tuple[str, ...] = ("collapsed", "elbo", "best")
    datasets: int = 1
    steps: int = 0


def run(size: Size, cells: Cells) -> Outcome:
    settings = panels.grid_settings(size.renewals, size.regimes, size.churns, size.datasets)
    configs = {method: None if method == "best" else configure(method, size.steps) for method in size.methods}
    fits = [(method, setting) for method in size.methods for setting in settings]
    work = [{"config": configs[method], "customers": size.customers, "setting": setting} for method, setting in fits]
    found = zip(fits, cells.map(_rank, work), strict=True)
    table = pd.DataFrame({"method": method} | setting | result for (method, setting), result in found)
    ours = table.groupby("method", sort=False)[LATENTS].median().to_dict("index")
    return Outcome(table, _draw(table), ours, PAPER)


def _rank(config: Plain | None, customers: int, setting: Plain) -> Plain:
    """Spearman correlations with the truth. Without a config, of the posterior under the true model."""
    histories, _, truth = panels.grid_panel(customers, **setting)
    if config is None:
        population = panels.grid_population(setting["renewal"], setting["churn"])
        means = exact_means(population, histories, _true_posteriors(population, histories, setting))
    else:
        network = fit_histories(config, histories).renewal_engine.network
        if is_variational(config):
            means = variational_means(network, histories)
        else:
            means = exact_means(network.population, histories, network.posteriors(histories))
    actual = zip(LATENTS, (truth.rate, truth.k, truth.lifetime), strict=True)
    return {name: float(spearmanr(values, means[name]).statistic) for name, values in actual}


def _true_posteriors(
    population: Population, histories: Histories, setting: Plain
) -> Iterator[tuple[Tensor, GridPosterior]]:
    """Quadrature under the law, parameters and uniform ranges of k that made the data."""
    share, mass = np.polynomial.legendre.leggauss(8)
    ranges = panels.UNIFORM_K[setting["regime"]]
    gamma_k, place = np.unique([low + (high - low) * (share + 1) / 2 for low, high in ranges], return_inverse=True)
    k = torch.from_numpy(panels.own_k(setting["renewal"], gamma_k))[:, None]
    log_mass = torch.from_numpy(np.bincount(place.ravel(), np.tile(mass, len(ranges)))).log()[:, None]
    renewal, standard = population.renewal, torch.linspace(-6, 5, 16, dtype=torch.float64)[:, None, None]

    for rows in histories.chunks(256):
        some = histories[rows]
        theta, each_k = population.theta(population.coordinates(some)), k.expand(-1, len(rows))
        # The rate's grid follows its posterior as it would be for Gamma gaps and no silence.
        shape = theta["s_lambda"] + renewal.information(k) * some.frequency
        log_rate = (shape / (theta["r_lambda"] + renewal.information(k) * some.recency)).log() + standard / shape.sqrt()
        alive, gone = population.lifetime.log_censored(
            theta, some, CensoredITT(renewal, each_k, log_rate, some.silence)
        )
        prior = log_mass + population.heterogeneity.rate(theta).log_density(log_rate) - shape.log() / 2
        bought = prior + renewal.log_likelihood(some, each_k, log_rate)
        yield rows, GridPosterior.of(each_k.log(), log_rate, bought + alive.logaddexp(gone), bought + alive)


def _draw(table: pd.DataFrame) -> Figure:
    figure, axes = plots("Rank correlation of posterior means with the truth", 1, 3, height=5, sharey=True)
    place, settings = pd.factorize(table[_SETTING].agg(", ".join, axis=1) + " churn")
    methods = table.assign(place=place).groupby("method", sort=False)
    for plot, latent in zip(axes[0], LATENTS, strict=True):
        for i, (method, rows) in enumerate(methods):
            height = rows["place"] + 0.6 * ((i + 0.5) / len(methods) - 0.5)
            plot.plot(rows[latent], height, "o", color=COLOURS[method], markersize=4, label=method)
        plot.set(title=latent, xlabel="Spearman correlation", ylim=(len(settings) - 0.5, -0.5))
        plot.set_yticks(range(len(settings)), settings)
        plot.grid(axis="x", alpha=0.3)
    figure.legend(*plot.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


STUDY = Study(run, Size(), Size(methods=(*PRESETS, "best"), datasets=6))
