"""Forecasts under a newer calendar of events, and what has to be assumed where a calendar is silent."""

import copy
from dataclasses import replace
from typing import Any

from wtyd.data.reader.columns import listing
from wtyd.data.settings import LogSettings
from wtyd.data.tables.events import read_events, seen, updated
from wtyd.data.window import Window
from wtyd.errors import WtydError
from wtyd.predict.fitted import Fitted


def with_calendar(fitted: Fitted, source: Any, settings: LogSettings) -> Fitted:
    """A copy of the model in which the calendar at `source` holds from its first date on."""
    if source is None:
        return fitted
    if not (events := fitted.network.population.structure.get("events")):
        raise WtydError(
            "This model was trained without a calendar, so it knows no event's effect. Train with calendar=FILE."
        )
    network, spans = copy.deepcopy(fitted.network), updated(events["spans"], read_events(source, settings))
    structure = network.population.structure | {"events": events | {"spans": spans}}
    network.population.extend(structure)
    return replace(fitted, network=network, config=fitted.config | {"structure": structure})


def assumptions(fitted: Fitted, window: Window, horizon: float) -> list[str]:
    """Warnings for a forecast of `horizon` days from the window's cutoff."""
    if not (events := fitted.network.population.structure.get("events")):
        return []
    warnings, end = [], window.cutoff + horizon
    if unknown := [name for name in seen(events["spans"], window.cutoff + 1, end) if name not in events["names"]]:
        warnings.append(f"The calendar's {listing(unknown)} never took place in training, so no effect is assumed.")
    if (last := max(span[2] for span in events["spans"])) < end // 1:
        warnings.append(
            f"The calendar ends on {window.show(last)}, so no event is assumed from then to {window.show(end)}. "
            "If none is planned, add a last row with a value of 0."
        )
    return warnings
