"""Scoring a log whose holes are not those of the training log."""

from dataclasses import replace

from wtyd.data.base import CustomerBase
from wtyd.data.holes import Hole, describe_holdout_holes, holes_before_cutoff
from wtyd.model.structure import Span
from wtyd.predict.fitted import Fitted


def with_holes_of(fitted: Fitted, base: CustomerBase) -> tuple[Fitted, list[str]]:
    """The model with its purchase clock stopped in this log's holes, if it can be, and a warning for each hole."""
    structure = fitted.structure
    found = holes_before_cutoff(base, _known_events(fitted), structure is not None, fitted_holes(fitted))
    if structure and found.stopped != structure.holes:
        population = fitted.population.with_structure(replace(structure, holes=found.stopped))
        fitted = replace(fitted, network=fitted.renewal_engine.network.with_population(population))
    return fitted, found.warnings + describe_unforeseen_holes(fitted, base)


def describe_unforeseen_holes(fitted: Fitted, base: CustomerBase) -> list[str]:
    """Warnings for the holes in the holdout."""
    return describe_holdout_holes(base, _known_events(fitted), fitted_holes(fitted))


def fitted_holes(fitted: Fitted) -> tuple[Hole, ...]:
    return fitted.structure.holes if fitted.structure else ()


def _known_events(fitted: Fitted) -> list[Span]:
    """An event that never took place in training has no effect, so it explains no hole."""
    if not (fitted.structure and (calendar := fitted.structure.calendar)):
        return []
    return [span for span in calendar.spans if span[0] in calendar.names]
