"""The description of a model in whole periods: its periods, and which additions it has."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from wtyd.data.holes import Hole
from wtyd.data.periods import Periods

Span = tuple[str, float, float, float]
"""An event's name, its first and last day since 1970, and its value on those days."""
ORDINARY_VALUES = (0.25, 4.0)
"""An effect's prior, bounds and steps suit values near one. An event with others, such as a budget, is rescaled."""


@dataclass(frozen=True)
class EventCalendar:
    """`names` are the events that took place in training, and so have an effect. `spans` include planned ones."""

    names: tuple[str, ...]
    spans: tuple[Span, ...]
    units: tuple[float, ...] = ()
    """For each name, the value at which its effect is fitted. Without them, that value is one."""

    @classmethod
    def of(cls, names: Sequence[str], spans: Sequence[Sequence[Any]]) -> "EventCalendar":
        largest = [max(abs(span[3]) for span in spans if span[0] == name) for name in names]
        units = [1.0 if ORDINARY_VALUES[0] <= value <= ORDINARY_VALUES[1] else value for value in largest]
        return cls(tuple(names), tuple(map(tuple, spans)), tuple(units))

    def unit(self, name: str) -> float:
        return self.units[self.names.index(name)] if self.units else 1.0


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
    """Any of `lapses`, `schedules`, `dormancy`, `anniversary`, `season` and `cohorts`; `ends` for cancellations."""
    calendar: EventCalendar | None = None
    billing_cycles: tuple[tuple[int, int], ...] = ()
    """Only in older model files: the fewest and the most days in each cycle on which subscribers were found."""
    covariate_spread: float = 0.0
    """How far covariates move most customers' log rate or log k. The shared grids have to cover that."""
    holes: tuple[Hole, ...] = ()
    """The stretches that the log lacks, in which the purchase clock all but stops."""
    cycles: tuple[str, ...] = ()
    """Those that `schedules` has, or would have, such as `7d` and `1mo`."""
    largest_k: float | None = None
    """A customer's own k levels off at this value, which keeps the shared grids small."""
    longest_pause: float | None = None
    """Someone in a lapse that has more than this still to run is reported as having left."""

    def adding(self, *names: str) -> "Structure":
        return replace(self, additions=tuple(dict.fromkeys((*self.additions, *names))))

    def on_steady_clock(self) -> "Structure":
        """Without the season, the events and the holes."""
        additions = tuple(name for name in self.additions if name != "season")
        return replace(self, additions=additions, calendar=None, holes=())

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
        fields["cycles"] = tuple(plain.get("cycles", ()))
        if calendar := plain["calendar"]:
            spans, units = tuple(map(tuple, calendar["spans"])), tuple(calendar.get("units", ()))
            fields["calendar"] = EventCalendar(tuple(calendar["names"]), spans, units)
        fields["holes"] = tuple(Hole(*each) for each in plain.get("holes", ()))
        return cls(**fields)
