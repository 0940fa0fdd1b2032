"""Settings that are text, kept as typed. Hydra's grammar would make 1.1 of `1.10`, and refuses accents."""

import os
import re
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from wtyd.passwords import concealed_url, is_url

_PATHS = ("out", "data.path", "data.customer_table", "calendar")
_FILTERS = ("data.keep", "data.drop")
_LISTS = ("data.covariates", "logger.tags")
_TEXT = re.compile(
    r"data\.(\w+_column|sheet|table|query|amount_per|date_format|delimiter|timezone|(keep|drop)\..+)"
    r"|logger\.(project|entity|group)"
)
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""


def is_text(key: str) -> bool:
    return key in (*_PATHS, *_FILTERS, *_LISTS) or bool(_TEXT.fullmatch(key))


def text_value(key: str, typed: str) -> Any:
    """The value of a text setting: None for `null`, a list for `[a,b]`, and otherwise the text itself."""
    if typed.lower() == "null":
        return None
    if re.fullmatch(_QUOTED, typed):
        value: Any = _unquoted(typed)
    elif key in _FILTERS and re.fullmatch(r"\{.*\}", typed):
        pairs = (re.fullmatch(rf"\s*({_QUOTED}|[^:]*):?(.*)", pair) for pair in split(typed[1:-1]))
        value = [[_unquoted(pair[1]), text_value("", pair[2].strip())] for pair in pairs if pair]
    elif re.fullmatch(r"\[.*\]", typed) and not (key in _PATHS and os.path.lexists(typed)):
        value = [text_value("", item.strip()) for item in split(typed[1:-1])]
    else:
        value = typed
    if key in _LISTS and isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    return os.path.expanduser(value) if key in _PATHS and isinstance(value, str) else value  # noqa: PTH111


def for_hydra(word: str, multirun: bool) -> str:
    """`key=value`, with a text setting's value quoted. In a multirun, commas part the values to sweep."""
    key, _, typed = word.partition("=")
    if not is_text(key.lstrip("+")) or typed in ("", "???") or "${" in typed or typed.startswith("choice("):
        return word
    has_own_commas = key.lstrip("+") == "data.query" and typed[0] not in "'\""
    if is_url(typed):
        choices = re.split(r",(?=[\w+]+://)", typed) if multirun else [typed]
    else:
        choices = split(typed) if multirun and not has_own_commas else [typed]
    values = (without_url_passwords(text_value(key.lstrip("+"), choice)) for choice in choices or [typed])
    return f"{key}={','.join(map(_spelled, values))}"


def without_url_passwords(value: Any) -> Any:
    """A setting as it may be shown and saved. The reader finds the passwords again."""
    if isinstance(value, list):
        return [without_url_passwords(each) for each in value]
    return concealed_url(value) if is_url(value) else value


def split(typed: str) -> list[str]:
    """At the commas that are outside all quotes and brackets."""
    items, depth = [""], 0
    for token in re.findall(rf"(?<![^\[{{,: ])(?:{_QUOTED})|.", typed, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [item for item in items if item]


def _unquoted(typed: str) -> str:
    typed = typed.strip()
    return typed[1:-1].replace(f"\\{typed[0]}", typed[0]) if re.fullmatch(_QUOTED, typed) else typed


def _spelled(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_spelled, value))}]"
    return "null" if value is None else QuotedString(value, Quote.single).with_quotes()
