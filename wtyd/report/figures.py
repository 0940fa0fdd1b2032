"""The catalogue of figures. Their names are part of the public interface."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from matplotlib.figure import Figure

from wtyd.errors import WtydError
from wtyd.evaluation.summary import LONGEST_BY_MONTH, Evaluation
from wtyd.report import calibration, classes, decisions, distributions, over_time
from wtyd.report.chart import WIDTH, Chart, house_style
from wtyd.report.context import Context


@dataclass(frozen=True)
class Entry:
    title: str
    draw: Callable[[Figure, Context], None]
    applies: Callable[[Context], bool] = lambda _: True
    personal: bool = False
    """It shows single customers, so it must not leave the machine."""


def _has_past(context: Context) -> bool:
    return bool(context.scores["total_time"].max() > 0)


def _has_weeks(context: Context) -> bool:
    return bool(context.scores["total_time"].max() >= 28)


def _has_quarters(context: Context) -> bool:
    return _has_weeks(context) and context.base.options.horizon <= LONGEST_BY_MONTH


def _has_gains(context: Context) -> bool:
    return context.checked is not None and bool(context.checked.gains)


def _is_checked(context: Context) -> bool:
    return context.checked is not None and len(context.checked.sample) >= calibration.SMALLEST_GROUP


def _has_lapsed(context: Context) -> bool:
    return context.checked is not None and (context.checked.scores["frequency"] >= 2).sum() >= 50


def _has_repeaters(context: Context) -> bool:
    return bool((context.scores["frequency"] > 0).sum() >= 20)


def _fills_histogram(context: Context) -> bool:
    return context.has_regularity(20)


def _fills_plane(context: Context) -> bool:
    return context.has_regularity(80)


def _has_curve(context: Context) -> bool:
    return sum("train/bound" in row for row in context.fitted.record.curve) > 1


CATALOGUE = {
    "quarters": Entry("The whole business, by quarter", decisions.quarters, _has_quarters),
    "gains": Entry("Does ranking by value find the revenue?", decisions.gains, _has_gains),
    "tracking": Entry("Repeat purchases, added up", over_time.tracking, _has_past),
    "tracking_by_period": Entry("Repeat purchases, period by period", over_time.tracking_by_period, _has_past),
    "calibration_frequency": Entry("Light and heavy buyers", calibration.by_frequency, _is_checked),
    "calibration_p_active": Entry("Did the likely buyers buy?", calibration.of_p_active, _is_checked),
    "cohorts": Entry("Cohorts: actual, and fitted (dashed)", over_time.cohorts, _has_past),
    "forecast": Entry("Expected purchases of known customers", over_time.forecast),
    "business": Entry("Purchases of the whole business", over_time.business, _has_weeks),
    "new_customers": Entry("New customers", over_time.new_customers, _has_weeks),
    "season": Entry("The season", over_time.season, lambda c: "season" in (c.summary["additions"] or ())),
    "classes": Entry("Habits and schedules", classes.classes, classes.has_classes),
    "comebacks": Entry("Do lapsed customers come back?", calibration.comebacks, _has_lapsed),
    "p_alive": Entry("Who has not left", distributions.p_alive),
    "timelines": Entry("P(alive), over time", over_time.timelines, lambda c: bool(c.examples), True),
    "rate": Entry("How often customers buy", distributions.rate, _has_repeaters),
    "regularity": Entry("How regularly customers buy", distributions.regularity, _fills_histogram),
    "regularity_rate": Entry("Do regular customers buy more often?", distributions.regularity_rate, _fills_plane),
    "regularity_variation": Entry("Regularity against the raw gaps", distributions.regularity_variation, _fills_plane),
    "p_alive_plane": Entry("P(alive), by habit", distributions.p_alive_plane, _fills_plane),
    "purchases_plane": Entry("Expected purchases, by habit", distributions.purchases_plane, _fills_plane),
    "training": Entry("Training curve", over_time.training, _has_curve),
}


class NoSuchFigure(WtydError, KeyError):
    """Also a KeyError, so that a mapping's `get` works."""

    __str__ = WtydError.__str__


class Figures(Mapping[str, Chart]):
    """The figures that apply to these findings, by name. Each is drawn when it is first looked up."""

    def __init__(self, evaluation: Evaluation) -> None:
        self.context = Context(evaluation)
        self._names = [name for name, entry in CATALOGUE.items() if entry.applies(self.context)]
        self._drawn: dict[str, Chart] = {}

    def __getitem__(self, name: str) -> Chart:
        if name not in self:
            raise NoSuchFigure(f"This model and log have no figure {name!r}. Choose from {', '.join(self)}.")
        if name not in self._drawn:
            with house_style():
                self._draw(name)
        return self._drawn[name]

    def data_uris(self) -> dict[str, str]:
        """Every figure, for the page."""
        with house_style():
            return {name: (self._drawn.get(name) or self._draw(name)).data_uri() for name in self}

    def _draw(self, name: str) -> Chart:
        chart = Chart((WIDTH, 3.3))
        chart.suptitle(CATALOGUE[name].title, x=0.01, y=0.985, ha="left", size=11.5, weight="bold")
        CATALOGUE[name].draw(chart, self.context)
        return self._drawn.setdefault(name, chart)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"Figures({', '.join(self)})"
