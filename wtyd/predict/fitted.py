"""A fitted model and its file: safetensors weights, with the rest as JSON metadata. See docs/outputs.md."""

import copy
import hashlib
import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from wtyd.atomic import atomic_path
from wtyd.data.covariates import Coding
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.assembly import build_network
from wtyd.model.bg_bb import BgBb
from wtyd.model.spend import Spend

FORMAT_VERSION = 2
ADDITIONS = ("whole_periods", "lapses", "season", "anniversary", "dormancy", "correction")
_FORMAT_1 = {
    "margin": 1.0,
    "unlimited": False,
    "spend": {"name": "gamma_gamma", "first_order": False, "covariates": False, "drift": False, "season": False},
    **dict.fromkeys(ADDITIONS, False),
    "calendar": None,
}
"""The settings that format 1 lacks, as its models had them."""


@dataclass
class Fitted:
    network: AmortizedModel
    """With `bg_bb` in the config it is a `BgBb`, which refuses whatever asks for its population."""
    config: dict[str, Any]
    coding: Coding = field(default_factory=Coding)
    spend: Spend | None = None
    record: dict[str, Any] = field(default_factory=dict)
    """How the fit went: convergence, the covariance of the estimates, the training curve, warnings."""

    @property
    def parameters(self) -> dict[str, float]:
        return (self.network if isinstance(self.network, BgBb) else self.network.population).values()

    def save(self, path: str | os.PathLike[str]) -> None:
        tensors = {name: values.detach().cpu().clone() for name, values in self.network.state_dict().items()}
        described = {
            "config": self.config,
            "coding": self.coding.to_plain(),
            "spend": self.spend and asdict(self.spend),
            "record": self.record,
        }
        metadata = {key: json.dumps(value, allow_nan=False) for key, value in described.items()}
        metadata |= {"checksum": _checksum(tensors, metadata), "format_version": str(FORMAT_VERSION)}
        with atomic_path(path) as scratch:
            scratch.write_bytes(save(tensors, metadata))

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, trust: bool = False) -> "Fitted":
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
            checksum = metadata.pop("checksum")
            config, coding, spend, record = (
                json.loads(metadata[key]) for key in ("config", "coding", "spend", "record")
            )
            config, coding = copy.deepcopy(_FORMAT_1) | config, Coding.from_plain(coding)
            network: Any = BgBb() if config.get("bg_bb") else build_network(config, len(coding.columns), trust=trust)
            if checksum != _checksum(tensors, metadata):
                raise ValueError("checksum mismatch")
            network.load_state_dict(tensors)
            return cls(network.eval(), config, coding, spend and Spend.from_plain(spend), record)
        except WtydError:
            raise
        except (SafetensorError, OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
            raise WtydError(f"{path} is damaged or is not a WTYD model. Copy it again, or train anew.") from error


def _checksum(tensors: dict[str, Tensor], metadata: dict[str, str]) -> str:
    digest = hashlib.sha256(json.dumps(metadata, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
