"""The model file: safetensors weights, with the rest as JSON metadata."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors import torch as safetensors_torch
from torch import Tensor

from wtyd.atomic import atomic_path
from wtyd.data.covariates import Coding
from wtyd.engines.choice import Network
from wtyd.errors import WtydError
from wtyd.heads.base import Head, build_head
from wtyd.inference.assembly import PARTS, build_network
from wtyd.model.bg_bb import BgBb
from wtyd.model.spend import Spend
from wtyd.model.structure import Structure
from wtyd.parts import refuse_unsaved
from wtyd.predict.fitted import Fitted
from wtyd.predict.record import FitRecord
from wtyd.saving.migrations import upgraded

FORMAT_VERSION = 3
HEAD = "head."  # begins the names of the head's tensors


def save(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    for group in (*PARTS, "head"):
        refuse_unsaved(fitted.config, group)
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
        description, tensors = upgraded(version, {key: json.loads(text) for key, text in metadata.items()}, tensors)
        fitted = build(description, with_head=any(name.startswith(HEAD) for name in tensors), trust=trust)
        fitted.network.load_state_dict({name: each for name, each in tensors.items() if not name.startswith(HEAD)})
        if fitted.head:
            own = {name.removeprefix(HEAD): each for name, each in tensors.items() if name.startswith(HEAD)}
            fitted.head.load_state_dict(own)
        return fitted
    except WtydError:
        raise
    except (SafetensorError, OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise WtydError(f"{path} is damaged or is not a WTYD model. Copy it again, or train anew.") from error


def describe(fitted: Fitted) -> dict[str, Any]:
    """Everything but the tensors, as plain data."""
    return {
        "config": fitted.config,
        "structure": fitted.structure and fitted.structure.to_plain(),
        "coding": fitted.coding.to_plain(),
        "spend": fitted.spend and asdict(fitted.spend),
        "record": fitted.record.to_plain(),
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
    return assemble(description, network.eval(), build_head(config, trust=trust).eval() if with_head else None)


def assemble(description: dict[str, Any], network: Network, head: Head | None = None) -> Fitted:
    """The described model, around modules that have been built already."""
    spend = Spend.from_plain(description["spend"]) if description["spend"] else None
    coding, record = Coding.from_plain(description["coding"]), FitRecord.from_plain(description["record"])
    return Fitted(network, description["config"], coding, spend, record, head)


def _checksum(tensors: dict[str, Tensor], metadata: dict[str, str]) -> str:
    digest = hashlib.sha256(json.dumps(metadata, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
