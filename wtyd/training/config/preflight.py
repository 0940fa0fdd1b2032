"""Refuse bad settings before any long work."""

import inspect
import math
import os
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any

import torch
from lightning.pytorch import Trainer

from wtyd.data.settings import LogSettings
from wtyd.durations import to_days
from wtyd.engines.options import ForecastOptions
from wtyd.errors import WtydError, warn
from wtyd.evaluation.selection.spend import check_spend
from wtyd.heads.base import build_head
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.assembly import build_network
from wtyd.inference.objectives.elbo import Elbo
from wtyd.model.heterogeneity.laws import GammaHeterogeneity
from wtyd.model.hypernetworks import BLOCKS
from wtyd.parts import Config
from wtyd.training.config.additions import settled_additions
from wtyd.training.config.composition import GROUP_SETTINGS
from wtyd.training.ranks.cluster import started_by_srun

# key: (whole number?, least, most)
_NUMBERS = {
    "seed": (True, 0, 2**32 - 1),
    "batch_size": (True, 1, math.inf),
    "workers": (True, 0, 256),
    "log_every": (True, 1, math.inf),
    "checkpoint_every": (True, 0, math.inf),
    "trainer.max_steps": (True, 1, math.inf),
    "trainer.num_nodes": (True, 1, math.inf),
    "optimizer.lr": (False, 0, 10),
    "optimizer.population_lr": (False, 0, 10),
    "optimizer.weight_decay": (False, 0, 1),
    "optimizer.clip": (False, 0, math.inf),
    "compilation.customers": (True, 1, 10**7),
    "compilation.steps": (True, 0, math.inf),
    "compilation.batch_size": (True, 1, math.inf),
    "compilation.lr": (False, 0, 10),
    "compilation.max_purchases": (True, 1, math.inf),
    "early_stopping.min_delta": (False, 0, math.inf),
    "early_stopping.every": (True, 1, math.inf),
    "early_stopping.fraction": (False, 0, 0.5),
    "early_stopping.max_customers": (True, 1, math.inf),
    "early_stopping.patience": (True, 1, math.inf),
    "early_stopping.min_steps": (True, 0, math.inf),
    "newton.steps": (True, 0, math.inf),
    "parameter_intervals.refits": (True, 10, 1000),
    "cold_start.fraction": (False, 0, 0.5),
}
_LARGEST = 1e30  # stands for infinity, which JSON cannot hold
_MAY_BE_NULL = {"optimizer.clip", "compilation.batch_size", "compilation.max_purchases"}
_MAY_BE_NULL |= {f"early_stopping.{key}" for key in ("max_customers", "every", "patience", "min_steps", "min_delta")}
_SWITCHES = (
    "report",
    "optimizer.skip_nonfinite",
    "compilation.enabled",
    "early_stopping.enabled",
    "newton.enabled",
    "newton.correct_rounding",
)
_CHOICES: dict[str, tuple[Any, ...]] = {
    "initialization": ("fixed", "moments"),
    "optimizer.schedule": ("cosine", "constant"),
    "parameter_intervals.method": ("information", "elbo", "bootstrap", "none"),
    "trainer.accelerator": ("cpu", "cuda", "gpu", "auto"),
    "trainer.strategy": ("auto", "ddp", "ddp_spawn"),
    "trainer.precision": ("32-true", 32, "bf16-mixed", "16-mixed"),
} | dict.fromkeys(_SWITCHES, (True, False))


def checked(config: Config) -> dict[str, Any]:
    """The config with `prior=auto` and the devices settled, or an error that names the first bad setting."""
    for key, (whole, least, most) in _NUMBERS.items():
        value = _lookup(config, key)
        is_number = isinstance(value, int if whole else int | float) and not isinstance(value, bool)
        if not (least <= value <= most if is_number else value is None and key in _MAY_BE_NULL):
            limits = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
            raise WtydError(f"{key}={value} must be a {'whole number' if whole else 'number'} {limits}.")
    for key, choices in _CHOICES.items():
        if _lookup(config, key) not in choices:
            raise WtydError(f"{key}={_lookup(config, key)} is not offered. Use {' or '.join(map(str, choices))}.")
    if (sample := config["newton"]["customers"]) not in ("all", None) and (type(sample) is not int or sample < 1):
        raise WtydError(f"newton.customers={sample} must be a whole number of at least 1, or all.")
    ForecastOptions.of(config)
    check_spend(config["spend"])
    settled = {**config, "prior": _prior(config), "trainer": _trainer(config["trainer"]), **settled_additions(config)}
    if config["optimizer"]["clip"] == math.inf:  # JSON has no infinity
        settled["optimizer"] = {**config["optimizer"], "clip": None}
    settled["early_stopping"] = _early_stopping(settled, _checked_parts(settled))
    _check_cold_start(settled)
    return settled


def log_settings(config: Config) -> LogSettings:
    return LogSettings.from_config(config["data"])


def _lookup(config: Config, key: str) -> Any:
    group, _, name = key.rpartition(".")
    node = config[group] if group else config
    if not isinstance(node, Mapping):
        raise WtydError(f"{group} is a group of settings. Set one of them, such as {key}.")
    return node[name]


def _prior(config: Config) -> Config:
    prior, covariates = config["prior"], log_settings(config).covariates
    if prior["name"] == "auto":
        return (
            {**prior, "name": "loglinear"} if covariates else {"_target_": "wtyd.model.GlobalPrior", "name": "global"}
        )
    if prior["name"] != "global" and not covariates:
        raise WtydError(f"prior={prior['name']} needs covariates. Set data.covariates=[a,b], or use prior=global.")
    return prior


def _trainer(trainer: Config) -> Config:
    ours = {"enable_checkpointing", "enable_progress_bar", "accumulate_grad_batches"}
    offered = {*inspect.signature(Trainer.__init__).parameters, *GROUP_SETTINGS} - ours
    for key in sorted(set(trainer) - offered):
        raise WtydError(f"trainer.{key} is not an argument of Lightning's Trainer that WTYD passes on. Remove it.")
    gpus = 0 if trainer["accelerator"] == "cpu" else _usable_gpus(required=trainer["accelerator"] != "auto")
    on_cpu = trainer["accelerator"] == "cpu" or (trainer["accelerator"] == "auto" and not gpus)
    if not on_cpu and not gpus:
        raise WtydError("PyTorch sees no GPU here. Set trainer.accelerator=cpu, or install a CUDA build of torch.")
    have, devices = (os.cpu_count() or 1) if on_cpu else gpus, trainer["devices"]
    if devices in ("auto", -1):
        devices = 1 if on_cpu or trainer["strategy"] == "auto" else gpus
    needed = max(devices) + 1 if isinstance(devices, list) and devices and not on_cpu else devices
    if not isinstance(needed, int) or not 1 <= needed <= have:
        kind = "CPU cores" if on_cpu else "GPUs"
        raise WtydError(f"trainer.devices={devices} does not fit this machine's {have} {kind}. Choose 1 to {have}.")
    processes = (len(devices) if isinstance(devices, list) else devices) * trainer["num_nodes"]
    if processes > 1 and trainer["strategy"] == "auto":
        raise WtydError("Several devices need a strategy. Use trainer=ddp or trainer=ddp_spawn.")
    if on_cpu and trainer["precision"] == "16-mixed":
        raise WtydError("trainer.precision=16-mixed needs a GPU. On a CPU use bf16-mixed.")
    settled = {**trainer, "accelerator": "cpu" if on_cpu else "cuda", "devices": devices}
    if trainer.get("max_time") is not None:
        settled["max_time"] = _max_time(trainer["max_time"])
    to_days(trainer.get("timeout", "30min"), "trainer.timeout")
    backend = trainer.get("process_group_backend")
    if backend not in (None, "gloo") and (backend != "nccl" or on_cpu or not torch.distributed.is_nccl_available()):
        raise WtydError(f"trainer.process_group_backend={backend} is not available here. Use gloo, or null.")
    started_by_srun(settled)  # which refuses tasks that do not match
    return settled


def _usable_gpus(required: bool) -> int:
    """The count comes from the driver, and includes GPUs that this build of torch cannot start."""
    gpus = torch.cuda.device_count()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if not gpus or torch.cuda.is_available():
            return gpus
    cause = str(caught[0].message).split(". ")[0] if caught else "is its driver too old?"
    problem = f"PyTorch cannot use this machine's GPU ({cause})"
    if required:
        raise WtydError(f"{problem}. Update the driver, install a torch built for it, or set trainer.accelerator=cpu.")
    warn([f"{problem}, so the run is on the CPU."])
    return 0


def _max_time(given: Any) -> Any:
    """In a form that Lightning takes and a model file can hold: DD:HH:MM:SS, or the arguments of a timedelta."""
    if isinstance(given, str) and re.fullmatch(r"\d+(:\d\d){3}", given.strip()):
        return given
    with suppress(TypeError, ValueError, OverflowError):
        days = {} if isinstance(given, Mapping) else {"days": to_days(given, "trainer.max_time")}
        return {"seconds": timedelta(**(days or given)).total_seconds()}
    raise WtydError(f"trainer.max_time={given} is not understood. Give 90min, DD:HH:MM:SS or {{minutes:90}}.")


def _checked_parts(config: Config) -> AmortizedModel:
    network = build_network(config, covariates=1)
    if not isinstance(network.objective, Elbo):
        for key, value in (("posterior", "variational"), ("parameter_intervals.method", "elbo")):
            if _lookup(config, key) == value:
                raise WtydError(f"{key}={value} needs objective=elbo. Set that, or remove {key}.")
    if config["head"]["_target_"] is not None:
        build_head(config)
    if config["initialization"] == "moments" and not isinstance(network.population.heterogeneity, GammaHeterogeneity):
        raise WtydError("initialization=moments matches Gamma laws. Use heterogeneity=gamma, or initialization=fixed.")
    if network.population.renewal.regularity.integer and not config["newton"]["enabled"]:
        raise WtydError("renewal.regularity=integer is chosen by the Newton steps. Set newton.enabled=true.")
    return network


def _early_stopping(config: Config, network: AmortizedModel) -> Config:
    """Where Newton steps and quadrature give every answer, the gradient steps need only come near."""
    given, population = config["early_stopping"], network.population
    if config["log_every"] % (given["every"] or 1):
        raise WtydError(f"log_every={config['log_every']} must be a multiple of early_stopping.every={given['every']}.")
    near = config["newton"]["enabled"] and config["posterior"] == "exact" and not population.has_networks
    unset = {"min_steps": 0, "min_delta": 0.02} if near else {"min_steps": 300, "min_delta": 0.0}
    unset["patience"] = 1 if near and config["whole_periods"] else 3  # there the Newton steps even start afresh
    settled = {**given, **{key: value for key, value in unset.items() if given[key] is None}}
    return settled | {"min_delta": min(settled["min_delta"], _LARGEST)}


def _check_cold_start(config: Config) -> None:
    variants = config["cold_start"]["variants"] or {}
    if variants and (config["prior"]["name"] != "loglinear" or not config["cold_start"]["fraction"]):
        raise WtydError("cold_start.variants needs prior=loglinear and a cold_start.fraction above zero.")
    known = {"covariates": log_settings(config).covariates, "blocks": BLOCKS}
    for name, variant in variants.items():
        for key, chosen in variant.items():
            if key not in known or set(chosen) - set(known[key]):
                raise WtydError(
                    f"cold_start.variants.{name}.{key}={chosen} is not among {known}. Change it, or data.covariates."
                )
