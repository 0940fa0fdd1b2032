"""Brings the content of an older model file up to the current format, a version at a time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Description = dict[str, Any]
Tensors = dict[str, Tensor]


def upgraded(version: int, description: Description, tensors: Tensors) -> tuple[Description, Tensors]:
    """`description` is the file's metadata, parsed."""
    if version < 2:
        description = _from_format_1(description)
    if version < 3:
        description, tensors = _from_format_2(description, tensors)
    if version < 4:
        tensors = _from_format_3(tensors)
    return description, tensors


def _from_format_1(description: Description) -> Description:
    """Format 1 came before the additions, and lacks their settings."""
    lacking = {
        "margin": 1.0,
        "unlimited": False,
        "spend": {"name": "gamma_gamma", "first_order": False, "covariates": False, "drift": False, "season": False},
        **dict.fromkeys(("whole_periods", "lapses", "season", "anniversary", "dormancy", "correction"), False),
        "calendar": None,
    }
    return description | {"config": lacking | description["config"]}


def _from_format_2(description: Description, tensors: Tensors) -> tuple[Description, Tensors]:
    """Format 2 kept the structure and the correction inside the config, and had no heterogeneity or head."""
    config, record = dict(description["config"]), dict(description["record"])
    old = config.pop("structure", None)
    config["heterogeneity"] = {"_target_": "wtyd.model.GammaHeterogeneity", "name": "gamma"}
    config["head"] = {"_target_": "wtyd.heads.LinearHead", "name": "linear"}

    structure = None
    if old:
        structure = {
            "periods": old["periods"],
            "today": old["today"],
            "span": old["window"],
            "typical_gap": old["typical_gap"],
            "additions": [name for name in ("lapses", "season", "anniversary", "dormancy") if old.get(name)],
            "calendar": old.get("events"),
            "billing_cycles": old.get("cycles", []),
            "covariate_spread": old.get("spread", 0.0),
        }
        for name, value in old.get("correction", {}).items():
            tensors = tensors | {f"head.{name}": torch.tensor(value, dtype=torch.float64)}
        if "correction" in old:  # it does not know whom it learned from, so it applies to everyone
            endless = torch.full((2,), torch.inf, dtype=torch.float64)
            tensors = tensors | {"head.support.low": -endless, "head.support.high": endless}

    record.pop("rounding_corrected", None)  # it is true of every model in whole periods, and of no other
    if intervals := record.pop("intervals", None):  # the BG/BB kept these, and no covariance
        record["covariance"] = np.diag([each["log_standard_error"] ** 2 for each in intervals.values()]).tolist()
    return description | {"config": config, "structure": structure, "record": record}, tensors


def _from_format_3(tensors: Tensors) -> Tensors:
    """A head of format 3 expected no one back whom the model wrote off, and a neural one used all that it learned."""
    if "head.log_level" in tensors:
        tensors = tensors | {"head.return_chance": torch.zeros((), dtype=torch.float64)}
    if "head.context_mean" in tensors:
        tensors = tensors | {"head.strength": torch.ones((), dtype=torch.float64)}
    return tensors
