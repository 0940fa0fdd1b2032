"""The backtester, which serves the choice of additions, the head, the intervals and the report alike."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch

from wtyd.caching import cached_property
from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.periods import MONTH
from wtyd.durations import YEAR
from wtyd.engines.choice import renewal_engine_for
from wtyd.engines.periodic.renewal_tables import LONGEST
from wtyd.engines.periodic.rough import RoughForecast
from wtyd.engines.periodic.surface import EVERY_HISTORY, EVERY_HISTORY_ROUGHLY, PeriodicSurface
from wtyd.engines.renewal.engine import Precision, Refitted
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.parallel import ProcessGroup
from wtyd.model.population import Population

FEWEST_REPEATS = 30  # on each side of an origin, for its errors to mean anything
FURTHEST_BACK = 3 / 8  # of the log, so that the earliest origin has most of it to learn from
ORIGIN_SHARES = (1 / 4, 1 / 2, 1)  # of the way back to the earliest origin
EARLIER_SHARES = (1 / 2, 1)  # the same, for the backtests that play no part in any choice
REFIT = Precision(tolerance=0.5, rough=True, most_histories=3000)  # everyone is forecast, but only these are fitted
REFIT_STEPS = 40
Figure = TypeVar("Figure")


@dataclass(frozen=True)
class Origin:
    """An earlier date, with the customers who were known then. Their holdout is what they bought up to the cutoff."""

    customers: Customers
    rows: np.ndarray  # [B] their places in the backtester's sample
    past: Histories  # as the model saw them at the origin
    whole: Histories  # and at the cutoff
    periods: int  # from the origin to the cutoff; one in continuous time
    period_days: float

    @property
    def days(self) -> float:
        return self.periods * self.period_days

    @property
    def years_seen(self) -> float:
        """How much of the log lies before the origin."""
        return self.past.total_time.max().item() / YEAR

    @cached_property
    def actual(self) -> np.ndarray:
        """[B] each customer's purchases after the origin."""
        return (self.whole.frequency - self.past.frequency).numpy()

    @cached_property
    def month_ends(self) -> list[int]:
        """The periods that cut the time to the cutoff into parts of about a month."""
        parts = min(max(round(self.days / MONTH), 1), self.periods)
        return np.linspace(0, self.periods, parts + 1)[1:].round().astype(int).tolist()

    @cached_property
    def monthly(self) -> np.ndarray:
        """Everyone's purchases in each of those parts."""
        wait = ((self.whole.elapsed - self.past.total_time[self.whole.owner]) / self.period_days).round().numpy()
        return np.bincount(np.searchsorted(self.month_ends, wait[wait > 0]), minlength=len(self.month_ends))


@dataclass(frozen=True)
class Backtest:
    """A model that was fitted at an origin. The figures are for a model in whole periods, and are made on demand."""

    origin: Origin
    fit: Refitted
    processes: ProcessGroup

    @property
    def population(self) -> Population:
        return self.fit.network.population

    @cached_property
    def forecast(self) -> RoughForecast:
        surface = PeriodicSurface(self.population, self.origin.past, EVERY_HISTORY_ROUGHLY, self.processes)
        return RoughForecast.of(surface, self.origin.month_ends)

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """[B], on a finer grid than the fit's: any heavy tail would seem to gain by making up for the rough one."""
        return self._fine_surface.by_customer()

    @cached_property
    def log_predictive(self) -> np.ndarray:
        """[B] the log density of what each customer did after the origin."""
        past = self.log_likelihood
        return self._fine_surface.of(self.origin.whole, self.processes).by_customer() - past

    @cached_property
    def _fine_surface(self) -> PeriodicSurface:
        return PeriodicSurface(self.population, self.origin.past, EVERY_HISTORY, self.processes)


class Backtester:
    """Runs backtests on a `sample` of the training customers. Nothing after the sample's cutoff has a say."""

    def __init__(self, sample: Customers, coding: Coding, processes: ProcessGroup) -> None:
        self.sample = sample.seen_from(replace(sample.window, end=sample.window.cutoff))
        self.coding, self.processes = coding, processes

    def origin(self, population: Population, date: float) -> Origin:
        """At `date`, in days since 1970, as this population sees time."""
        cutoff = self.sample.window.cutoff
        customers = self.sample.seen_from(replace(self.sample.window, cutoff=date))
        past = population.observed(customers.histories(self.coding))
        whole = population.observed(customers.histories(self.coding, until=cutoff))
        rows = np.flatnonzero(self.sample.first_time <= date)
        if not (periods := population.periods):
            return Origin(customers, rows, past, whole, 1, cutoff - date)
        count = periods.index(torch.tensor([date, cutoff], dtype=torch.float64)).diff()
        return Origin(customers, rows, past, whole, int(count), periods.days)

    def rolling_origins(
        self,
        population: Population,
        shares: Sequence[float] = ORIGIN_SHARES,
        furthest: float = FURTHEST_BACK,
        years: float = 1,
    ) -> list[Origin]:
        """Origins at the ends of whole periods, the latest first, at these `shares` of the way back to the earliest.

        That one lies back by at most the share `furthest` of the log. It also lies back by at most so many `years`,
        or two typical gaps or four periods where those are longer.
        """
        periods, histories = population.structure.periods, population.observed(self.sample.histories())
        repeaters = histories.frequency > 0
        typical_gap = (histories.recency[repeaters] / histories.frequency[repeaters]).median().item()
        days_back = min(
            furthest * histories.total_time.max().item(), max(years * YEAR, 2 * typical_gap, 4 * periods.days)
        )
        periods_back = min(days_back / periods.days, LONGEST)

        now, origins = periods.index(histories.now[:1]), []
        for back in sorted({round(periods_back * share) for share in shares} - {0}):
            date = periods.start(now - back + 1).item() - min(periods.days, 1) / 2
            origin = self.origin(population, date)
            if min(len(origin.past.gaps), origin.actual.sum()) >= FEWEST_REPEATS:
                origins.append(origin)
        return origins

    def at(
        self,
        network: AmortizedModel,
        origin: Origin,
        *,
        steps: int = REFIT_STEPS,
        precision: Precision = REFIT,
        curvature: np.ndarray | None = None,
    ) -> Backtest:
        """Fit a copy of `network` at one origin. `curvature` is what a fit of the same model elsewhere has learned."""
        fit = renewal_engine_for(network).refit(origin.past, steps, self.processes, precision, curvature=curvature)
        return Backtest(origin, fit, self.processes)

    def following(self, first: Backtest, origins: list[Origin]) -> list[Backtest]:
        """A backtest at each of `origins`. `first` is that at the first of them, and the others start from its fit."""
        return [first, *self._starting_from(first, origins[1:])]

    def beside(self, first: Backtest, without: list[Backtest]) -> list[Backtest]:
        """The backtests of a model with one more addition than those `without` it. `first` is at their first origin.

        Each starts from that one's fit, moved as the simpler model's fit moved between the same two origins.
        """

        def at_its_origin(simpler: Backtest) -> Backtest:
            network = copy.deepcopy(first.fit.network)
            _move_alike(network.population, without[0].population, simpler.population)
            precision = refit_beside(simpler)
            return self.at(network, simpler.origin, precision=precision, curvature=first.fit.curvature)

        return [first, *self.processes.side_by_side(at_its_origin, without[1:])]

    def before(self, backtest: Backtest) -> list[Backtest]:
        """Backtests of the same model that end at this one's origin, so that they forecast other purchases than it."""
        earlier = Backtester(backtest.origin.customers, self.coding, self.processes)
        return self._starting_from(backtest, earlier.rolling_origins(backtest.population, EARLIER_SHARES))

    def _starting_from(self, known: Backtest, origins: list[Origin]) -> list[Backtest]:
        return self.processes.side_by_side(partial(self.at, known.fit.network, curvature=known.fit.curvature), origins)

    def show(self, origin: Origin) -> str:
        """The last date that is known at an origin."""
        window = origin.customers.window
        return window.show(
            math.floor(window.cutoff) if origin.period_days >= 1 else window.cutoff - origin.period_days / 2
        )


def figure_of_each(backtests: Sequence[Backtest], figure: Callable[[Backtest], Figure]) -> list[Figure]:
    """Their figures are made on demand, so this is where they share the cores."""
    return backtests[0].processes.side_by_side(figure, backtests) if backtests else []


def refit_beside(simpler: Backtest) -> Precision:
    """For a model that adds to a `simpler` one. Any schedules that it had are kept, since the others act on habits."""
    return replace(REFIT, holds_schedules=simpler.population.schedules is not None)


@torch.no_grad()
def _move_alike(population: Population, start: Population, end: Population) -> None:
    """Change all the values that it shares with two other populations as they change from the one to the other."""
    own, before = population.state_dict(), start.state_dict()
    for name, after in end.state_dict().items():
        own[name] += after - before[name]
