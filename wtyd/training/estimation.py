"""What follows the gradient steps: the Newton steps, and the estimates' errors."""

import copy
from typing import Any

import numpy as np
import torch
from joblib import Parallel, delayed

from wtyd.data.customers import Customers
from wtyd.data.datamodule import Source
from wtyd.data.histories import Histories
from wtyd.data.sampling import Folds
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.assembly import Config
from wtyd.inference.mle.likelihood import FreeValues, FrozenBound, Likelihood
from wtyd.inference.mle.newton import climb, maximize, shortfall
from wtyd.inference.parallel import World
from wtyd.predict.fitted import Fitted
from wtyd.predict.uncertainty import covariance_from
from wtyd.training.extension import extend
from wtyd.training.trainer import start_network, train


def settle(
    network: AmortizedModel, histories: Histories, config: Config, world: World, information: np.ndarray | None = None
) -> dict[str, Any]:
    """Take any Newton steps, judge convergence on the exact likelihood, and estimate the covariance.

    `information` is used for that if it is known already.
    """
    likelihood, method = Likelihood(network, histories, world), config["parameter_intervals"]["method"]
    if config["newton"]["enabled"]:
        point, converged = maximize(likelihood, config["newton"]["steps"])
        advice = "Raise newton.steps and trainer.max_steps."
    else:
        point = likelihood.at(likelihood.free.get())
        converged = bool(np.isfinite(point.spread).all()) and shortfall(likelihood, point) < len(point.values)
        advice = "Set newton.enabled=true to reach it."
    record: dict[str, Any] = {
        "converged": converged,
        "warnings": [],
        "rounding_corrected": bool(network.population.periods),
    }
    if not converged:
        record["warnings"].append(f"The fit has not converged to the maximum of the exact likelihood. {advice}")

    if method == "none":
        return record
    if method == "bootstrap":
        refits = bootstrap(network, histories, config, world)
        return record | {"covariance": np.atleast_2d(np.cov(refits.T)).tolist(), "refits": refits.round(5).tolist()}
    if method == "elbo" or network.population.renewal.regularity.integer:  # a chosen k is no longer free
        likelihood = (FrozenBound if method == "elbo" else Likelihood)(network, histories, world)
        point = likelihood.at(likelihood.free.get())
    # Away from the maximum the exact Hessian need not be definite, but the scores' spread always is.
    if information is None:
        information = likelihood.information(point) if converged or method == "elbo" else point.spread
    if np.isfinite(information).all():
        record["covariance"] = covariance_from(information).tolist()
    return record


def bootstrap(network: AmortizedModel, histories: Histories, config: Config, world: World) -> np.ndarray:
    """[refits, N] the free values, fitted again to customers drawn with replacement, on all ranks and cores."""
    network, refits = copy.deepcopy(network).cpu(), range(config["parameter_intervals"]["refits"])
    jobs = (delayed(_refit)(network, histories, config, refit) for refit in refits[world.rank :: world.size])
    return np.stack(world.gather(Parallel(n_jobs=world.cores)(jobs)))


def _refit(network: AmortizedModel, histories: Histories, config: Config, refit: int) -> np.ndarray:
    rows = np.random.default_rng([config["seed"], refit]).integers(len(histories), size=len(histories))
    resampled = histories[torch.from_numpy(rows)]
    if config["newton"]["enabled"]:  # the maximum does not depend on the way there, so start near it
        return climb(Likelihood(copy.deepcopy(network), resampled, World()), config["newton"]["steps"])[0].values
    alone = {**config["trainer"], "accelerator": "cpu", "strategy": "auto", "devices": 1, "num_nodes": 1}
    network = start_network(config, resampled)
    train(network, Source(resampled), {**config, "trainer": alone})
    return FreeValues(network.population).get()


def refine(fitted: Fitted, customers: Customers, folds: Folds, world: World, calendar: Any = None) -> None:
    """All that follows the gradient steps: the additions, the exact likelihood's maximum, and the estimates' errors.

    `customers` are the training sample. Every rank calls this, and ends with the same `fitted`.
    """
    network, histories, information = fitted.network, customers.histories(fitted.coding), None
    if fitted.config["whole_periods"]:
        if network.population.renewal.regularity.integer:  # chosen in continuous time, and then held
            maximize(Likelihood(network, histories, world), fitted.config["newton"]["steps"])
        information = extend(fitted, customers, calendar, world)
    settled = settle(network, histories, fitted.config, world, information)
    fitted.record |= settled | {"warnings": settled["warnings"] + fitted.record["warnings"]}
