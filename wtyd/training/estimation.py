"""What follows the gradient steps: the Newton steps, and the estimates' errors."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from wtyd.data.customers import Customers
from wtyd.data.datamodule import Source
from wtyd.data.histories import Histories
from wtyd.data.sampling import FOLD_CUSTOMERS, Folds, thin
from wtyd.evaluation.origins import STEPS
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.assembly import Config
from wtyd.inference.mle.joint import JointLikelihood
from wtyd.inference.mle.likelihood import FreeValues, FrozenBound, Likelihood
from wtyd.inference.mle.newton import climb, maximize, shortfall
from wtyd.inference.mle.streamed import Everyone, Streamed
from wtyd.inference.parallel import World
from wtyd.predict.fitted import Fitted
from wtyd.predict.uncertainty import covariance_from
from wtyd.training.extension import extend
from wtyd.training.trainer import start_network, train


def settle(
    network: AmortizedModel, histories: Histories, config: Config, world: World, everyone: Everyone | None = None
) -> dict[str, Any]:
    """In continuous time: take any Newton steps, judge convergence on the exact likelihood, and estimate the errors."""
    likelihood, method, scale = Likelihood(network, histories, world), config["parameter_intervals"]["method"], 1.0
    if config["newton"]["enabled"]:
        point, converged = maximize(likelihood, config["newton"]["steps"])
        if everyone:
            _, converged = climb(Streamed(likelihood, point, *everyone), config["newton"]["steps"])
            point, scale = likelihood.at(likelihood.free.get()), everyone[1] / len(histories)
    else:
        point = likelihood.at(likelihood.free.get())
        converged = bool(np.isfinite(point.spread).all()) and shortfall(likelihood, point) < len(point.values)
    information = None
    if method in ("information", "elbo"):
        if method == "elbo" or network.population.renewal.regularity.integer:  # a chosen k is no longer free
            likelihood = (FrozenBound if method == "elbo" else Likelihood)(network, histories, world)
            point = likelihood.at(likelihood.free.get())
        # Away from the maximum the exact Hessian need not be definite, but the scores' spread always is.
        information = scale * (likelihood.information(point) if converged or method == "elbo" else point.spread)
    return _recorded(network, histories, config, world, converged, information)


def _recorded(
    network: AmortizedModel,
    histories: Histories,
    config: Config,
    world: World,
    converged: bool,
    information: np.ndarray | None,
) -> dict[str, Any]:
    advice = (
        "Raise newton.steps and trainer.max_steps."
        if config["newton"]["enabled"]
        else "Set newton.enabled=true to reach it."
    )
    warnings = [f"The fit has not converged to the maximum of the exact likelihood. {advice}"] * (not converged)
    record = {"converged": converged, "warnings": warnings, "rounding_corrected": bool(network.population.periods)}
    if config["parameter_intervals"]["method"] == "bootstrap":
        refits = bootstrap(network, histories, config, world)
        return record | {"covariance": np.atleast_2d(np.cov(refits.T)).tolist(), "refits": refits.round(5).tolist()}
    if information is not None and np.isfinite(information).all():
        record["covariance"] = covariance_from(information).tolist()
    return record


def bootstrap(network: AmortizedModel, histories: Histories, config: Config, world: World) -> np.ndarray:
    """[refits, N] the free values, fitted again to customers drawn with replacement, on all ranks and cores."""
    from joblib import Parallel, delayed

    network, refits = copy.deepcopy(network).cpu(), range(config["parameter_intervals"]["refits"])
    jobs = (delayed(_refit)(network, histories, config, refit) for refit in refits[world.rank :: world.size])
    return np.stack(world.gather(Parallel(n_jobs=world.cores)(jobs)))


def _refit(network: AmortizedModel, histories: Histories, config: Config, refit: int) -> np.ndarray:
    rows = np.random.default_rng([config["seed"], refit]).integers(len(histories), size=len(histories))
    resampled = histories[torch.from_numpy(rows)]
    if network.population.periods:
        likelihood = JointLikelihood(copy.deepcopy(network.population), resampled, 0.01)
        return climb(likelihood, STEPS)[0].values[: len(likelihood.free.own.low)]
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
    network, config, wanted = fitted.network, fitted.config, fitted.config["newton"]["customers"]
    everyone = None
    if wanted != "all" and wanted < len(customers):
        customers = thin(customers, wanted)
    elif folds.count > 1 and config["newton"]["enabled"] and (wanted == "all" or wanted > FOLD_CUSTOMERS):
        stride = 1 if wanted == "all" else math.ceil(folds.customers / wanted)
        count = round(folds.customers * (1 - config["cold_start"]["fraction"]) / stride)

        def blocks() -> Iterator[Histories]:
            return (thin(each, math.ceil(len(each) / stride)).histories(fitted.coding) for each in folds.blocks())

        everyone = (blocks, count)
    histories, fitted.record["fitted_customers"] = (
        customers.histories(fitted.coding),
        everyone[1] if everyone else len(customers),
    )
    if config["whole_periods"]:
        if network.population.renewal.regularity.integer:  # chosen in continuous time, and then held
            maximize(Likelihood(network, histories, world), config["newton"]["steps"])
        settled = _recorded(network, histories, config, world, *extend(fitted, customers, calendar, world, everyone))
    else:
        settled = settle(network, histories, config, world, everyone)
    fitted.record |= settled | {"warnings": settled["warnings"] + fitted.record["warnings"]}
