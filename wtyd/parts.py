"""From a part's settings to its class, and from a Python object or class to such settings."""

import copy
import importlib
import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

from wtyd.errors import WtydError

Config = Mapping[str, Any]
Kind = TypeVar("Kind")

OWN_PACKAGES = ("wtyd.model", "wtyd.inference", "wtyd.heads")
"""The only modules that an untrusted model file may name."""
SUPPLIED = ("outputs", "shifts", "covariates", "declared")
"""The arguments that WTYD gives a part, which are therefore no settings."""
UNSAVED = "_unsaved_"
"""The key that lists an object's arguments which are not plain data, and so cannot be written to a file."""
# Settings newer than the first release, at their defaults. A user's part from that release does not take them.
_NEWER = {"inputs": "engineered", "guess": True, "predictive_draws": 256, "penalty": 10.0}


class LiveTarget(str):
    """A `_target_` that was given as a Python object or class. It is written out as the class's dotted name."""

    kind: type
    instance: Any = None
    arguments: dict[str, Any]
    """Those that are not plain data."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "LiveTarget":
        return self


def describe_part(given: Any) -> dict[str, Any]:
    """The settings of a part that was given as an object, a class or a `functools.partial` of a class."""
    instance = None
    if isinstance(given, partial):
        kind, positional, keywords = given.func, given.args, given.keywords
    elif isinstance(given, type):
        kind, positional, keywords = given, (), {}
    else:
        kind, instance = type(given), given
        positional, keywords = getattr(given, "_made_with", ((), {}))
    if not isinstance(kind, type):
        raise WtydError(f"{given!r} is not a part. Give an option's name, a class or an object.")
    arguments = _named(kind, positional, keywords)
    settings = {name: value for name, value in arguments.items() if name not in SUPPLIED}

    target = LiveTarget(_dotted_name(kind))
    target.kind, target.instance = kind, instance
    target.arguments = {name: value for name, value in settings.items() if not _is_plain(value)}
    described = {"_target_": target, "name": kind.__name__}
    described |= {name: value for name, value in settings.items() if name not in target.arguments}
    return described | ({UNSAVED: list(target.arguments)} if target.arguments else {})


def part_factory(config: Config, group: str, base: type[Kind], trust: bool) -> Callable[..., Kind]:
    """Like Hydra's `instantiate`, but a target must be a `base`, and its arguments stay plain data."""
    target = config[group]["_target_"]
    arguments = {key: value for key, value in config[group].items() if key not in ("_target_", "name", UNSAVED)}
    arguments = {key: value for key, value in arguments.items() if key not in _NEWER or value != _NEWER[key]}
    if isinstance(target, LiveTarget):
        kind, arguments = target.kind, target.arguments | arguments
    else:
        refuse_unsaved(config, group)
        kind = _imported(str(target), group, base, trust)
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise WtydError(f"The {group} {target} must be a subclass of {base.__name__}.")

    def make(*supplied: Any) -> Kind:
        try:
            given = _named(kind, supplied, arguments, complete=True)
        except TypeError as error:
            fix = "Remove that setting" if "unexpected" in str(error) else "Correct its constructor or its settings"
            raise WtydError(f"The {group} {target} cannot be made: it {_as_clause(error)}. {fix}.") from None
        instance = getattr(target, "instance", None)
        if instance is not None and _agrees(instance, given):
            return copy.deepcopy(instance)
        return kind(*supplied, **arguments)

    return make


def refuse_unsaved(config: Config, group: str) -> None:
    if unsaved := config.get(group, {}).get(UNSAVED):
        raise WtydError(
            f"The {group} {config[group]['_target_']} was made with {unsaved[0]}, which a file cannot hold. "
            "Give it numbers, text and lists only, or set that value inside its class."
        )


def _imported(target: str, group: str, base: type, trust: bool) -> Any:
    module, _, name = target.rpartition(".")
    if module not in OWN_PACKAGES and not trust:
        raise WtydError(
            f"The model's {group} is {target}, from outside wtyd, and loading it runs that code. "
            "If you trust the file, pass --trust (in Python, trust=True)."
        )
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        # A class that is defined inside a function or another class cannot be imported, but it may be at hand.
        if at_hand := [kind for kind in _subclasses(base) if _dotted_name(kind) == target]:
            return at_hand[-1]
        raise WtydError(f"Cannot import the {group} {target} ({error}). Install its package, or define it.") from None


def _subclasses(base: type) -> Iterator[type]:
    children: list[type] = base.__subclasses__()
    for kind in children:
        yield kind
        yield from _subclasses(kind)


def _dotted_name(kind: type) -> str:
    for package in OWN_PACKAGES:
        if kind.__module__.startswith(package) and getattr(importlib.import_module(package), kind.__name__, 0) is kind:
            return f"{package}.{kind.__name__}"
    return f"{kind.__module__}.{kind.__qualname__}"


def _named(kind: type, positional: Any, keywords: Mapping[str, Any], complete: bool = False) -> dict[str, Any]:
    """A constructor's arguments by name."""
    signature = inspect.signature(kind.__init__)  # type: ignore[misc]
    bound = (signature.bind if complete else signature.bind_partial)(None, *positional, **keywords)
    named: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD:
            named |= value
        elif signature.parameters[name].kind is not inspect.Parameter.VAR_POSITIONAL:
            named[name] = value
    return named


def _agrees(instance: Any, wanted: Mapping[str, Any]) -> bool:
    """Whether a ready-made object has the sizes and settings that are needed. If not, its class is called again."""
    had = _named(type(instance), *instance._made_with)
    return all(name in had and (had[name] is value or had[name] == value) for name, value in wanted.items())


def _is_plain(value: Any) -> bool:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return False
    return True


def _as_clause(error: TypeError) -> str:
    """`inspect`'s complaint about some arguments, as the rest of a sentence that starts with "it"."""
    text = str(error)
    if text.startswith("too many"):
        return "does not take the arguments that WTYD gives such a part"
    return f"is {text}" if text.startswith("missing") else text
