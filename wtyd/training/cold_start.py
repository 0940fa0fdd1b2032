"""Do covariates help to predict customers whom the fit never saw? Compared with the global prior."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.sampling import Folds
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.assembly import Config
from wtyd.inference.mle.likelihood import Likelihood
from wtyd.inference.mle.newton import climb
from wtyd.inference.parallel import World
from wtyd.predict.fitted import Fitted
from wtyd.predict.newcomers import expected_frequency


@dataclass(frozen=True)
class TrainingFolds(Folds):
    """Folds without the customers whom `cold_start.fraction` keeps out of the fit."""

    held: np.ndarray  # [customers] true for those

    @classmethod
    def without_some(cls, folds: Folds, config: Config) -> "TrainingFolds":
        """That share of the first fold, or of the whole base if the population is fitted on everyone."""
        fraction, held = config["cold_start"]["fraction"], np.zeros(folds.customers, dtype=bool)
        pool = held if config["newton"]["customers"] == "all" else held[:: folds.count]
        pool[:] = np.random.default_rng([config["seed"], 1]).permutation(len(pool)) < int(fraction * len(pool))
        if held.sum() < 10:
            raise WtydError(f"cold_start.fraction={fraction} holds out under 10 customers. Raise it, or set it to 0.")
        return cls(**vars(folds), held=held)

    def read(self, fold: int, *, ids: bool = False) -> Customers:
        return super().read(fold, ids=ids)[~self.held[fold :: self.count]]

    def blocks(self, held_out: bool = False) -> Iterator[Customers]:
        seen = 0
        for block in super().blocks():
            chosen, seen = self.held[seen : seen + len(block)] == held_out, seen + len(block)
            if chosen.any():
                yield block[chosen]


def compare_priors(fitted: Fitted, training: Histories, held_out: Histories, world: World) -> dict[str, Any]:
    """The fitted model, a global refit and each variant's refit, scored on the held-out customers."""
    variants: dict[str, Config] = {"global": {"covariates": []}} | (fitted.config["cold_start"]["variants"] or {})
    networks = {name: _restricted(fitted, variant, training, world) for name, variant in variants.items()}
    results, baseline = {}, None
    for name, network in (networks | {"fitted": fitted.network}).items():
        log_likelihood = world.map(lambda some, on=network: {"log": on.log_likelihood(some)}, held_out)["log"]  # type: ignore[misc]
        baseline = log_likelihood if baseline is None else baseline
        gain = log_likelihood - baseline
        results[name] = {
            "log_likelihood": log_likelihood.mean().item(),
            "gain": gain.mean().item(),
            "gain_standard_error": gain.std().item() / len(gain) ** 0.5,
            "frequency_mse": (expected_frequency(network, held_out, world) - held_out.frequency).square().mean().item(),
        }
    return {"customers": len(held_out), "priors": results}


def _restricted(fitted: Fitted, variant: Config, training: Histories, world: World) -> AmortizedModel:
    """A copy in which only the variant's covariates act, and only on its blocks, refitted by Newton steps."""
    network = copy.deepcopy(fitted.network)
    population = network.population
    columns = [name in variant.get("covariates", [name]) for name, *_ in fitted.coding.columns]
    blocks = [block in variant.get("blocks", [block]) for block in population.blocks]
    allowed = torch.tensor(columns, dtype=torch.bool)[:, None] & torch.tensor(blocks)
    with torch.no_grad():
        for parameter in population.prior.parameters():
            parameter.zero_()
    climb(Likelihood(network, training, world, allowed), fitted.config["newton"]["steps"])
    return network
