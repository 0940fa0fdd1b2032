"""Which models a table of frequency and recency can serve."""

from collections.abc import Mapping
from typing import Any

from wtyd.data.tables.rfm import PRESETS
from wtyd.errors import WtydError

_NEED_DATES = ("correction", "cohorts", "dormancy", "anniversary", "season", "lapses", "whole_periods")


def require_poisson(config: Mapping[str, Any], memoryless: bool, variational: bool) -> None:
    """Frequency, recency and age tell all about a Poisson buyer, and about no other."""
    if not memoryless or variational:
        without = " without objective=elbo" if variational else ""
        raise WtydError(
            "This model learns from the gaps between purchases, which a table of frequency and recency lacks. "
            f"Give the order log, or use {PRESETS}{without}."
        )
    added = [] if config["calendar"] is None else ["calendar"]
    added += [name for name in _NEED_DATES if config.get(name)]
    added += [f"spend.{name}" for name, asked in config["spend"].items() if asked and name != "name"]
    if added:
        raise WtydError(
            f"{added[0]} needs each purchase's date and amount, which a table of frequency and recency lacks. "
            f"Give the order log, or use {PRESETS} without it."
        )
