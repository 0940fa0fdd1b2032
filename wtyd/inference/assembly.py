"""Build a network from its config, for training and for loading alike."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import torch

from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.encoders.base import Encoder
from wtyd.inference.objectives.base import Objective
from wtyd.model.hypernetworks import Hypernetwork
from wtyd.model.lifetime.base import Lifetime
from wtyd.model.population import Population
from wtyd.model.renewal.base import Renewal

Config = Mapping[str, Any]
PARTS = ("renewal", "lifetime", "prior", "encoder", "objective")
_OWN_PACKAGES = ("wtyd.model", "wtyd.inference")
# Settings newer than release 0.1, at their defaults. A user's part from that release does not take them.
_NEWER = {"inputs": "engineered", "guess": True, "predictive_draws": 256, "penalty": 10.0}
Part = TypeVar("Part")


def build_network(config: Config, covariates: int = 0, *, trust: bool = True) -> AmortizedModel:
    """Without `trust`, only WTYD's own classes are imported. Starting weights follow `config["seed"]`."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config["seed"])
        renewal, lifetime = (_part(config, "renewal", Renewal, trust)(), _part(config, "lifetime", Lifetime, trust)())
        population = Population(renewal, lifetime, _part(config, "prior", Hypernetwork, trust), covariates)
        population.extend(config.get("structure") or {})
        return AmortizedModel(
            population, _part(config, "encoder", Encoder, trust), _part(config, "objective", Objective, trust)()
        )


def _part(config: Config, group: str, base: type[Part], trust: bool) -> Callable[..., Part]:
    """Like Hydra's `instantiate`, but a target must be a `base`, and its arguments stay plain data."""
    target = str(config[group]["_target_"])
    arguments = {key: value for key, value in config[group].items() if key not in ("_target_", "name")}
    arguments = {key: value for key, value in arguments.items() if key not in _NEWER or value != _NEWER[key]}
    module, _, name = target.rpartition(".")
    if module not in _OWN_PACKAGES and not trust:
        raise WtydError(
            f"The model's {group} is {target}, from outside wtyd, and loading it runs that code. "
            "If you trust the file, pass --trust (in Python, trust=True)."
        )
    try:
        kind = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise WtydError(f"Cannot import the {group} {target} ({error}). Install its package.") from None
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise WtydError(f"The {group} {target} must be a subclass of {base.__name__}.")
    try:
        inspect.signature(kind).bind_partial(**arguments)
    except TypeError as error:
        raise WtydError(f"The {group} {target} {error}. Remove that setting.") from None
    return partial(kind, **arguments)
