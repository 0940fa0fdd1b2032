"""The description of a model in whole periods: its periods, and which additions it has."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from wtyd.data.periods import Periods

Span = tuple[str, float, float, float]
"""An event's name, its first and last day since 1970, and its value on those days."""


@dataclass(frozen=True)
class EventCalendar:
    """`names` are the events that took place in training, and so have an effect. `spans` include planned ones."""

    names: tuple[str, ...]
    spans: tuple[Span, ...]


@dataclass(frozen=True)
class Structure:
    """Everything about a whole-period model that is chosen, not fitted. Times are in days."""

    periods: Periods
    today: float
    """The training cutoff, in days since 1970. Histories that have no date are taken to end then."""
    span: float
    """The length of the training log."""
    typical_gap: float
    additions: tuple[str, ...] = ()
    """Any of `lapses`, `dormancy`, `anniversary` and `season`."""
    calendar: EventCalendar | None = None
    billing_cycles: tuple[tuple[int, int], ...] = ()
    """The fewest and the most days in each cycle on which subscribers were found."""
    covariate_spread: float = 0.0
    """How far covariates move most customers' log rate or log k. The shared grids have to cover that."""

    def adding(self, *names: str) -> "Structure":
        return replace(self, additions=tuple(dict.fromkeys((*self.additions, *names))))

    def on_steady_clock(self) -> "Structure":
        """Without the season and the events."""
        return replace(self, additions=tuple(name for name in self.additions if name != "season"), calendar=None)

    def without_additions(self) -> "Structure":
        return Structure(self.periods, self.today, self.span, self.typical_gap)

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Structure":
        fields = dict(plain)
        fields["periods"] = Periods(**plain["periods"])
        fields["additions"] = tuple(plain["additions"])
        fields["billing_cycles"] = tuple(map(tuple, plain["billing_cycles"]))
        if calendar := plain["calendar"]:
            fields["calendar"] = EventCalendar(tuple(calendar["names"]), tuple(map(tuple, calendar["spans"])))
        return cls(**fields)
