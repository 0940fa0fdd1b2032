"""The model file: safetensors weights, with the rest as JSON metadata."""

import hashlib
import itertools
import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors import torch as safetensors_torch
from torch import Tensor

from wtyd.atomic import atomic_path
from wtyd.data.covariates import Coding
from wtyd.data.reader.filters import concealed
from wtyd.engines.choice import Network
from wtyd.errors import WtydError
from wtyd.heads.base import Head, build_head
from wtyd.inference.assembly import PARTS, build_network
from wtyd.model.bg_bb import BgBb
from wtyd.model.spend import Spend
from wtyd.model.spend.freaks import names_an_order
from wtyd.model.structure import Structure
from wtyd.parts import OWN_PACKAGES, Config, refuse_unsaved
from wtyd.predict.fitted import Fitted
from wtyd.predict.record import FitRecord
from wtyd.saving.migrations import upgraded

FORMAT_VERSION = 4
HEAD = "head."  # begins the names of the head's tensors

# No fitted model comes near these. A file beyond them would exhaust the memory, or never finish scoring.
MOST_OF_A_SETTING = 10**6  # such as draws, or the width of a layer
MOST_DAYS = 10**7
MOST_COVARIATE_SPREAD = 1000  # in logs
_DAMAGE = (
    *(SafetensorError, OSError, LookupError, ValueError, TypeError),
    *(AttributeError, RuntimeError, ArithmeticError, MemoryError),
)


def save(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    for group in (*PARTS, "head"):
        refuse_unsaved(fitted.config, group)
    require_plain(fitted.config)
    state = fitted.network.state_dict() | (fitted.head.state_dict(prefix=HEAD) if fitted.head else {})
    tensors = {name: values.detach().cpu().contiguous().clone() for name, values in state.items()}
    metadata = {key: json.dumps(value, allow_nan=False) for key, value in describe(fitted).items()}
    metadata |= {"checksum": _checksum(tensors, metadata), "format_version": str(FORMAT_VERSION)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors_torch.save(tensors, metadata))


def load(path: str | os.PathLike[str], *, trust: bool = False) -> Fitted:
    """`path` is a model file, or the folder of a run."""
    path = Path(path) / "model.safetensors" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise WtydError(f"There is no model file at {path}. Give the model.safetensors that training wrote.")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if (version := int(metadata.pop("format_version"))) > FORMAT_VERSION:
            raise WtydError(
                f"{path} has model format {version}, newer than this release's {FORMAT_VERSION}. Upgrade wtyd."
            )
        if metadata.pop("checksum") != _checksum(tensors, metadata):
            raise ValueError("checksum mismatch")
        parsed = {key: json.loads(text, parse_float=_finite, parse_constant=_finite) for key, text in metadata.items()}
        description, tensors = upgraded(version, parsed, tensors)
        with_head = any(name.startswith(HEAD) for name in tensors)
        _check_plausible(description, tensors, with_head)
        fitted = build(description, with_head=with_head, trust=trust)
        fitted.network.load_state_dict({name: each for name, each in tensors.items() if not name.startswith(HEAD)})
        if fitted.head:
            own = {name.removeprefix(HEAD): each for name, each in tensors.items() if name.startswith(HEAD)}
            fitted.head.load_state_dict(own)
        return fitted
    except WtydError:
        raise
    except _DAMAGE as error:
        raise WtydError(f"{path} is damaged or is not a WTYD model. Copy it again, or train anew.") from error


def require_plain(settings: Config, prefix: str = "") -> None:
    """Refuse a setting that JSON cannot hold."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            require_plain(value, f"{prefix}{key}.")
            continue
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError):
            raise WtydError(
                f"A model file cannot hold the setting {prefix}{key}={value}. Give a finite number, text or a list."
            ) from None


def describe(fitted: Fitted) -> dict[str, Any]:
    """Everything but the tensors, as plain data. data.keep and data.drop may list customers, so they are concealed."""
    return {
        "config": {**fitted.config, "data": concealed(fitted.config["data"])},
        "structure": fitted.structure and fitted.structure.to_plain(),
        "coding": fitted.coding.to_plain(),
        "spend": fitted.spend and asdict(fitted.spend),
        "record": fitted.record.to_plain()
        | {"warnings": [each for each in fitted.record.warnings if not names_an_order(each)]},
    }


def build(description: dict[str, Any], *, with_head: bool = False, trust: bool) -> Fitted:
    """The model that `describe` described, with its tensors still to be loaded."""
    config = description["config"]
    network: Network
    if config.get("bg_bb"):
        network = BgBb(description["record"]["time_unit"])
    else:
        structure = Structure.from_plain(description["structure"]) if description["structure"] else None
        network = build_network(config, len(Coding.from_plain(description["coding"]).columns), structure, trust=trust)
    return assemble(
        description,
        network.eval(),
        build_head(config, len(Coding.from_plain(description["coding"]).columns), trust=trust).eval()
        if with_head
        else None,
    )


def assemble(description: dict[str, Any], network: Network, head: Head | None = None) -> Fitted:
    """The described model, around modules that have been built already."""
    spend = Spend.from_plain(description["spend"]) if description["spend"] else None
    coding, record = Coding.from_plain(description["coding"]), FitRecord.from_plain(description["record"])
    return Fitted(network, description["config"], coding, spend, record, head)


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} in the metadata")
    return number


def _check_plausible(description: dict[str, Any], tensors: dict[str, Tensor], with_head: bool) -> None:
    """The checksum shows damage, but whoever edits a file can compute it again."""
    if any(values.isnan().any() for values in tensors.values()):
        raise ValueError("NaN among the weights")
    config, weights = description["config"], sum(values.numel() for values in tensors.values())
    groups = [] if config.get("bg_bb") else list(PARTS)
    if with_head:
        groups.append("head")
    for part in (config[group] for group in groups):
        if part["_target_"].rpartition(".")[0] in OWN_PACKAGES:
            _check_sizes(part, weights)
    if structure := description["structure"]:
        lengths = [structure["span"], structure["typical_gap"], structure["periods"]["days"]]
        lengths.append(structure.get("longest_pause") or 1)
        if not all(0 < days < MOST_DAYS for days in lengths) or abs(structure["today"]) > MOST_DAYS:
            raise ValueError("an absurd length of time")
        if not 0 <= structure.get("covariate_spread", 0) < MOST_COVARIATE_SPREAD:
            raise ValueError("an absurd covariate_spread")


def _check_sizes(part: Config, weights: int) -> None:
    """A part's layers are allocated before the file's tensors are matched to them."""
    layers = part.get("hidden", [])
    layers = layers if isinstance(layers, list) else [layers]
    counts = [*layers, *(part.get(name, 1) for name in ("width", "powers", "knots", "draws", "predictive_draws"))]
    if not all(0 <= count <= MOST_OF_A_SETTING for count in counts):
        raise ValueError("an absurd size")
    needed = sum(inputs * outputs for inputs, outputs in itertools.pairwise(layers)) + part.get("width", 0) ** 2
    if needed > max(weights, MOST_OF_A_SETTING):
        raise ValueError("larger layers than the file has weights for")


def _checksum(tensors: dict[str, Tensor], metadata: dict[str, str]) -> str:
    digest = hashlib.sha256(json.dumps(metadata, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
