"""Do covariates help to predict customers whom the fit never saw? Compared with the global prior."""

import copy
from typing import Any

import numpy as np
import torch

from wtyd.data.histories import Histories
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.assembly import Config
from wtyd.inference.mle.likelihood import Likelihood
from wtyd.inference.mle.newton import climb
from wtyd.inference.parallel import World
from wtyd.predict.fitted import Fitted
from wtyd.predict.newcomers import expected_frequency


def hold_out(customers: int, config: Config) -> np.ndarray:
    """[customers] true for those to keep out of the fit."""
    fraction = config["cold_start"]["fraction"]
    held = np.random.default_rng([config["seed"], 1]).permutation(customers) < int(fraction * customers)
    if fraction and held.sum() < 10:
        raise WtydError(f"cold_start.fraction={fraction} holds out under 10 customers. Raise it, or set it to 0.")
    return held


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
