"""How close does the encoder come to a posterior that is known? (The paper's section 6.1.)

With Poisson purchases and observed lifetimes, a customer's rate has a Gamma posterior.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.objectives.base import Encoded
from wtyd.inference.objectives.elbo import Elbo, Factors
from wtyd.inference.objectives.weibull_factor import WeibullFactor
from wtyd.inference.posterior.proposal import Proposal
from wtyd.model.correspondence import gamma_to_weibull
from wtyd.model.heterogeneity.distributions import GammaDistribution
from wtyd.model.simulation import draw_histories
from wtyd.numerics.nodes import grid
from wtyd.studies.cells import Cells, Plain
from wtyd.studies.figures import COLOURS, plots
from wtyd.studies.methods import configure
from wtyd.studies.panels import draw, population_of, seeded
from wtyd.studies.study import Outcome, Study
from wtyd.training.preparation import start_network

PAPER = {"elbo": {"median": 0.056, "percentile_95": 0.149, "worst": 0.766}}
RATE = {"s_lambda": 10.0, "r_lambda": 1.0}
_QUANTILES = {"median": 0.5, "percentile_95": 0.95, "worst": 1.0}
_FAR = 1e9  # a lifetime that outlasts every history


@dataclass(frozen=True)
class Size:
    customers: int = 1000
    methods: tuple[str, ...] = ("collapsed", "elbo", "paper")
    steps: int = 1500


class ElboOfTheLiving(Elbo):
    """For histories that end where their customers leave, so that a silence is all spent alive."""

    def factors(self, encoded: Encoded) -> Factors:
        one = torch.ones_like(encoded.histories.recency)
        return replace(super().factors(encoded), remaining=WeibullFactor(10 * one, -(_FAR * one).log()))


def run(size: Size, cells: Cells) -> Outcome:
    work = []
    for method in size.methods:
        settings = ["renewal=exponential", "encoder.hidden=[8,8]", "objective.draws=8"]
        settings += [f"objective._target_={__name__}.ElboOfTheLiving"] * (method != "collapsed")
        settings += ["optimizer.lr=1e-3"] * (method == "paper")
        work.append({"config": configure(method, size.steps, *settings), "customers": size.customers})
    found = zip(size.methods, cells.map(_divergences, work), strict=True)
    kl = pd.DataFrame({method: result["kl"] for method, result in found})
    kl["best"] = _least_divergence(_posterior(_panel(size.customers))[0].numpy())
    table = kl.quantile(list(_QUANTILES.values())).set_axis(list(_QUANTILES)).T
    return Outcome(table.reset_index(names="method"), _draw(kl), table.to_dict("index"), PAPER)


def _panel(customers: int) -> Histories:
    rng, population = seeded("conjugate"), population_of({"s_tau": 2.0, "r_tau": 5.0} | RATE)
    latents = replace(draw(population, customers, rng), k=torch.ones(customers, dtype=torch.float64))
    return draw_histories(population.renewal, latents, latents.lifetime.clamp(max=1), rng)


def _posterior(histories: Histories) -> tuple[Tensor, Tensor]:
    return RATE["s_lambda"] + histories.frequency.double(), RATE["r_lambda"] + histories.total_time


def _divergences(config: Plain, customers: int) -> Plain:
    """Adam on all customers at once, for the encoder alone: the population stays at the truth."""
    histories = _panel(customers)
    network, steps = start_network(config, histories), config["trainer"]["max_steps"]
    network.population.assign(RATE | {"s_tau": 1.0, "r_tau": _FAR}).requires_grad_(False)
    optimizer = torch.optim.Adam(network.encoder.parameters(), config["optimizer"]["lr"])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    generator = torch.Generator().manual_seed(config["seed"])
    for _ in range(steps):
        optimizer.zero_grad()
        terms = network.objective.terms(network.encode(histories), network.objective.noise(customers, generator))
        terms.loss.mean().backward()
        optimizer.step()
        schedule.step()
    return {"kl": _divergence(network, histories).tolist()}


@torch.no_grad()
def _divergence(network: AmortizedModel, histories: Histories) -> Tensor:
    """[B] KL to the posterior: from the Weibull factor, or from the proposal that `collapsed` goes on to reweight."""
    encoded, objective, posterior = network.encode(histories), network.objective, _posterior(histories)
    if isinstance(objective, Elbo):
        return objective.factors(encoded).rate.kl_to_gamma(*posterior)
    proposal = Proposal(network.population, histories, encoded.theta, objective.proposal_code(encoded.code))
    nodes = grid(1, 64, 7.0, network.device)
    _, log_rate, log_q = proposal.draw(nodes)
    return (nodes.log_mass.exp() * (log_q - GammaDistribution(*posterior).log_density(log_rate))).sum((0, 1))


def _least_divergence(gamma_shape: np.ndarray) -> np.ndarray:
    """From the closest of all Weibulls, which shares the Gamma's mean (Proposition 1)."""
    shape, k = torch.from_numpy(gamma_shape), torch.from_numpy(gamma_to_weibull(gamma_shape))
    return WeibullFactor(k, torch.lgamma(1 + 1 / k)).kl_to_gamma(shape, shape).numpy()


def _draw(kl: pd.DataFrame) -> Figure:
    figure, [[plot]] = plots("Distance from the exact posterior of the rate", 1, 1)
    for method, values in kl.items():
        plot.ecdf(values.clip(lower=1e-5), color=COLOURS[method], label=method)
    plot.plot(list(PAPER["elbo"].values()), list(_QUANTILES.values()), "kx", label="published")
    plot.set(xscale="log", xlabel="KL divergence (nats)", ylabel="share of customers", ylim=(0, 1.04))
    plot.legend(frameon=False)
    return figure


STUDY = Study(run, Size(), Size(steps=10_000))
