"""What the rules have decided about a log, so that each part of one that is spread over machines is read alike."""

from dataclasses import dataclass, field
from typing import Any

from wtyd.data.census import DayCensus


@dataclass(frozen=True)
class Decisions:
    proofs: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    """The facts on which each rule acted, by the name of its evidence."""
    answers: dict[str, Any] = field(default_factory=dict)
    """To the questions of `Log.decided`."""
    census: DayCensus = field(default_factory=DayCensus)
    """The rows of all parts, beside which a date may stand out. While it is empty, none does."""
