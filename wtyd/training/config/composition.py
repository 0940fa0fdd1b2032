"""Compose the Hydra config into plain data, without disturbing a caller's own use of Hydra."""

import datetime
import decimal
import difflib
import enum
import math
import numbers
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence, Set, ValuesView
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import compose as hydra_compose
from hydra import initialize_config_dir
from hydra.core.singleton import Singleton
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from wtyd.data.settings import OF_A_DATABASE
from wtyd.errors import WtydError
from wtyd.parts import UNSAVED, describe_part

_PACKAGE = Path(__file__).parents[2]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").is_file() else _PACKAGE.parent / "conf"
TRAINER_OBJECTS = ("callbacks", "logger", "profiler", "plugins")  # arguments of the Trainer that are not plain data
GROUP_SETTINGS = ("timeout", "process_group_backend")  # keys of `trainer` that are for the ranks, not the Trainer
OBJECT_PARTS = ("renewal", "lifetime", "heterogeneity", "prior", "encoder", "objective", "head")
_WHOLE = ("variants", "keep", "drop", "profiler", "max_time")  # settings whose value is a mapping


def compose(overrides: Sequence[str] = (), settings: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The config after command-line `overrides`, then Python `settings`.

    A setting is a dotted or nested key, a key of `data` by itself, or a group's option (`encoder="gru"`). A part may
    also be given as a class or an object.
    """
    flat = dict(flatten(settings or {}))
    objects = {key: flat.pop(key) for key in OBJECT_PARTS if not isinstance(flat.get(key), str | None)}
    groups = [f"{key}={flat.pop(key) or 'null'}" for key in list(flat) if (CONF / key).is_dir()]
    with explained(), _private_hydra(), initialize_config_dir(str(CONF), version_base="1.3"):
        composed = hydra_compose("config", [*overrides, *groups])
        if OmegaConf.is_missing(composed.data, "path") and {"path", "data.path"} & set(flat):
            composed.data.path = None
        config = to_plain(composed)
    typed = dict(word.lstrip("+").partition("=")[::2] for word in overrides)
    for group, given in objects.items():
        own = {key: value for key, value in config[group].items() if f"{group}.{key}" in typed}
        own |= {key.partition(".")[2]: _plain(flat.pop(key)) for key in list(flat) if key.startswith(f"{group}.")}
        config[group] = _with_plain_arguments(describe_part(given)) | own
    for key, value in flat.items():
        _assign(config, key, value)
    return config


def shareable(config: Mapping[str, Any]) -> dict[str, Any]:
    """Without the tables, the paths and the tracking account, which a model file should not give away."""
    data = {key: value for key, value in config["data"].items() if key not in OF_A_DATABASE}
    data |= {"path": None, "customer_table": None}
    trainer = {key: value for key, value in config["trainer"].items() if key not in (*TRAINER_OBJECTS, *GROUP_SETTINGS)}
    kept = {key: value for key, value in config.items() if key not in ("out", "logger")}
    return kept | {"data": data, "trainer": trainer, "calendar": None}


def to_plain(config: DictConfig) -> dict[str, Any]:
    with explained():
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return plain


@contextmanager
def explained() -> Iterator[None]:
    """Turn Hydra's several-line complaints into one line."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        text = str(error)
        if found := re.search(r"Could not find '(\w+)/(.*)'", text):
            options = ", ".join(sorted(file.stem for file in (CONF / found[1]).glob("*.yaml")))
            text = f"There is no {found[1]}={found[2]}. Choose from {options}."
        elif found := re.search(r"Could not override '(.*?)'", text):
            text = _unknown_key(found[1])
        elif found := re.search(r"Missing mandatory value.*full_key: (\S+)", text, re.DOTALL):
            text = f"{found[1]} has no default here. Set it."
        else:
            first = text.strip().splitlines()[0].rstrip(".")
            text = f"Cannot read the settings: {first}. Write key=value, and quote a value with commas or spaces."
        raise WtydError(text) from None


def _unknown_key(key: str) -> str:
    known = [*(name for name, _ in flatten(compose())), *(path.name for path in CONF.iterdir() if path.is_dir())]
    close = [name for name in known if name.endswith(f".{key}")] or difflib.get_close_matches(key, known, n=1)
    fix = f"Did you mean {close[0]}?" if close and close[0] != key else "See `wtyd train --help`."
    return f"There is no setting {key} with these parts. {fix}"


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys with their values."""
    for key, value in settings.items():
        if isinstance(value, Mapping) and key not in _WHOLE:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _assign(config: dict[str, Any], key: str, value: Any) -> None:
    *path, leaf = ("data", key) if key not in config and key in config["data"] else key.split(".")
    node = config
    for name in path:
        node = node.get(name) if isinstance(node, dict) else None  # type: ignore[assignment]
    if not isinstance(node, dict) or (leaf not in node and path != ["trainer"]):
        raise WtydError(_unknown_key(key))
    node[leaf] = _plain(value)


def _plain(value: Any) -> Any:
    """Tables and Lightning's objects pass through; the rest becomes what a command line would have given."""
    if isinstance(value, enum.Enum):
        return _plain(value.value)
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()}s"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time() and not value.tzinfo:
        return value.date().isoformat()
    if isinstance(value, datetime.date | datetime.tzinfo | os.PathLike | decimal.Decimal | uuid.UUID):
        return str(value)
    if isinstance(value, Mapping):
        return {_plain(key): _plain(each) for key, each in value.items()}
    if isinstance(value, Set):
        return sorted(map(_plain, value), key=str)
    if isinstance(value, list | tuple | range | ValuesView) or getattr(value, "ndim", None) == 1:  # or an array
        return [_plain(each) for each in value]
    if hasattr(value, "to_pylist") and not hasattr(value, "column_names"):  # an Arrow array
        return _plain(value.to_pylist())
    if getattr(value, "shape", None) == ():  # a NumPy scalar
        units = {"M": "datetime64[us]", "m": "timedelta64[us]"}.get(getattr(value.dtype, "kind", ""))
        return _plain((value.astype(units) if units else value).item())
    return value


def _with_plain_arguments(part: dict[str, Any]) -> dict[str, Any]:
    """A part's NumPy numbers, such as a width from `np.arange`, become settings that a model file can hold."""
    arguments = part["_target_"].arguments
    for name, value in list(arguments.items()):
        items = value if isinstance(value, list | tuple) else [value]
        if all(isinstance(each, numbers.Real) and math.isfinite(each) for each in items):
            part[name] = _plain(arguments.pop(name))
    part.pop(UNSAVED, None)
    return part | ({UNSAVED: list(arguments)} if arguments else {})


@contextmanager
def _private_hydra() -> Iterator[None]:
    """Set aside the singletons that composing would change or be refused by. The config store stays shared."""
    instances = Singleton._instances
    private = ("GlobalHydra", "VersionBase", "HydraConfig", "JobRuntime")
    held = {kind: instances.pop(kind) for kind in list(instances) if kind.__name__ in private}
    try:
        yield
    finally:
        for kind in [kind for kind in Singleton._instances if kind.__name__ in private]:
            del Singleton._instances[kind]
        Singleton._instances.update(held)
