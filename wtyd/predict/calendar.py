"""Forecasts under a newer calendar of events, and what has to be assumed where a calendar is silent."""

from dataclasses import replace
from typing import Any

from wtyd.data.reader.columns import listing
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.data.tables.events import read_events, seen, updated
from wtyd.data.window import Window
from wtyd.errors import WtydError, warn
from wtyd.predict.fitted import Fitted


def with_calendar(fitted: Fitted, source: Any, settings: LogSettings) -> Fitted:
    """A copy of the model in which the calendar at `source` holds from its first date on."""
    if source is None:
        return fitted
    if not (fitted.structure and fitted.structure.calendar):
        raise WtydError(
            "This model was trained without a calendar, so it knows no event's effect. Train with calendar=FILE."
        )
    calendar, reading = fitted.structure.calendar, Reading()
    spans = updated([list(span) for span in calendar.spans], read_events(source, settings, reading))
    warn(reading.cautions)
    structure = replace(fitted.structure, calendar=replace(calendar, spans=tuple(map(tuple, spans))))
    network = fitted.renewal_engine.network.with_population(fitted.population.with_structure(structure))
    return replace(fitted, network=network)


def assumptions(fitted: Fitted, window: Window, horizon: float) -> list[str]:
    """Warnings for a forecast of `horizon` days from the window's cutoff."""
    if not (fitted.structure and fitted.structure.calendar):
        return []
    calendar, warnings, end = fitted.structure.calendar, [], window.cutoff + horizon
    coming = seen([list(span) for span in calendar.spans], window.cutoff + 1, end)
    if unknown := [name for name in coming if name not in calendar.names]:
        warnings.append(f"The calendar's {listing(unknown)} never took place in training, so no effect is assumed.")
    if (last := max(span[2] for span in calendar.spans)) < end // 1:
        warnings.append(
            f"The calendar ends on {window.show(last)}, so no event is assumed from then to {window.show(end)}. "
            "If none is planned, add a last row with a value of 0."
        )
    return warnings
