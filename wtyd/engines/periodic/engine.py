"""The engine of the default model, which counts time in whole periods and may have additions."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.engines.periodic.grids import SharedGrids, can_share, compare_with_shared, long_pause
from wtyd.engines.periodic.renewal_tables import LONGEST
from wtyd.engines.periodic.rough import RoughForecast, RoughForecaster
from wtyd.engines.periodic.scoring import Scorer
from wtyd.engines.periodic.surface import EVERY_HISTORY_ROUGHLY, PeriodicSurface
from wtyd.engines.renewal.engine import Precision, Refitted, RenewalEngine
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.parallel import Columns, ProcessGroup, fill_rows
from wtyd.inference.posterior.adaptive import FINE

# The columns that count purchases, and so are zero if no period begins within the horizon.
_COUNTED = (
    "p_active",
    "expected_purchases",
    "discounted_purchases",
    "purchases_low",
    "purchases_high",
    "variance",
    "by_period",
)
_COHORT_PLACES = (0.0, 0.04, 0.12, 0.28, 0.55, 1.0)  # closer together where the trend bends most


class PeriodicEngine(RenewalEngine):
    name = "periodic"
    histories_for_threads = 30_000  # threads would spend a small log waiting for each other to fill the tables
    _last_curves: tuple[object, np.ndarray] | None = None  # a report asks for the same ones several times

    @cached_property
    def grids(self) -> SharedGrids | None:
        return SharedGrids(self.population) if can_share(self.population) else None

    def log_likelihood(self, histories: Histories) -> Tensor:
        return self._marginals(histories)["log_likelihood"]

    def p_alive(self, histories: Histories, variational: bool = False) -> Tensor:
        self._refuse(variational)
        return self._marginals(histories)["p_alive"]

    def p_long_pause(self, histories: Histories) -> Tensor:
        if not self.population.longest_pause:
            return super().p_long_pause(histories)
        return self._marginals(histories, with_pauses=True)["p_long_pause"]

    def score(self, histories: Histories, options: ForecastOptions) -> Columns:
        """Also gives `periods`, the number of them that begin within each customer's horizon.

        A model with a limit on its pauses gives `p_long_pause` too.
        """
        self._refuse(options.variational)
        periods, columns = self.population.structure.periods, dict[str, Tensor]()
        for date, steady, rows, some in self._by_date_and_clock(histories):
            horizon, *ends = (periods.within(date, days) for days in (options.horizon, *options.period_ends))
            results = self._score_group(some, options, max(horizon, 1), ends, steady)
            if not horizon:
                results |= {name: 0 * results[name] for name in _COUNTED if name in results}
                results["p_alive_at_horizon"] = results["p_alive"]
            wait = (results["median_wait"] / periods.days).round().clamp(min=1)
            results["median_wait"] = periods.start(periods.index(some.now[:1]) + wait) - date
            results["periods"] = torch.full_like(some.total_time, horizon)
            if len(rows) == len(histories):
                return results
            fill_rows(columns, rows, results, len(histories))
        return columns

    def _score_group(
        self, histories: Histories, options: ForecastOptions, horizon: int, ends: list[int], steady: bool
    ) -> Columns:
        """For `observed` histories that share their date and their clock."""
        return Scorer(self.network, self.grids, histories, options, horizon, ends, steady).score()

    @torch.no_grad()
    def cohort_curve(self, covariates: Tensor, born: np.ndarray, dates: np.ndarray) -> np.ndarray:
        # One newcomer's curve on a steady clock; then each cohort's purchases of a period are scaled by its speed.
        population, periods = self.population, self.population.structure.periods
        first = periods.index(torch.from_numpy(born).double())
        lived = (periods.index(torch.from_numpy(dates).double()) - first[:, None]).clamp(min=0).long()
        count = max(int(lived.max()), 1)
        by_age, on_schedule = self._by_age(covariates, born, count)

        clock = population.clock.over(periods, first.min().item(), first.max().item() + count)
        speeds = clock.speed((first[:, None] + torch.arange(1, count + 1)).to(population.device)).cpu()
        by_period = (by_age - on_schedule) * speeds + on_schedule
        return torch.nn.functional.pad(by_period.cumsum(1), (1, 0)).gather(1, lived).numpy()

    def _by_age(self, covariates: Tensor, born: np.ndarray, count: int) -> Tensor:
        """[2, cohorts, count] a customer's purchases in each period of life: all of them, and those on a schedule."""
        structure = self.population.structure
        # Under a trend over cohorts, a few dates of birth are worked out and the others are interpolated.
        places = _COHORT_PLACES if self.population.cohorts else (1.0,)
        births = structure.today - structure.span * (1 - np.array(places))
        key = (covariates.cpu().numpy().tobytes(), len(covariates), count)
        if (kept := self._last_curves) is None or kept[0] != key:
            kept = self._last_curves = key, self._curves(covariates, births, count)
        weights = np.stack([np.interp(born, births, each) for each in np.eye(len(births))], 1)
        return torch.from_numpy(weights @ kept[1])

    def _curves(self, covariates: Tensor, births: np.ndarray, count: int) -> np.ndarray:
        """[2, births, count] as `_by_age`, for customers who came on these very dates."""
        steady = self.population.with_structure(self.population.structure.on_steady_clock())
        ends = list(range(1, min(count, LONGEST) + 1))
        forecaster, grid, curves = RoughForecaster(ends), None, []
        for birth in births:
            surface = PeriodicSurface(steady, Histories.newborn(covariates, birth), grid=grid)
            forecast, grid = forecaster(surface), surface.grid
            both = np.stack(np.broadcast_arrays(forecast.monthly, forecast.monthly_on_schedule))
            curves.append(np.pad(both, ((0, 0), (0, count - len(ends))), "edge") / len(covariates))
        return np.stack(curves, 1)

    def refit(
        self,
        histories: Histories,
        steps: int,
        processes: ProcessGroup,
        precision: Precision,
        *,
        curvature: np.ndarray | None = None,
        allowed: Tensor | None = None,
    ) -> Refitted:
        network = copy.deepcopy(self.network)
        surface = PeriodicSurface(
            network.population, histories, precision, processes, curvature=curvature, allowed=allowed
        )
        top, converged = surface.maximize(steps)
        own = len(surface.free.own.low)
        return Refitted(network, converged, top.score_covariance[:own, :own], top.bfgs_hessian, surface.stride)

    def release_memory(self) -> None:
        if grids := vars(self).get("grids"):
            grids.release_memory()

    def _forecaster(
        self, network: AmortizedModel, histories: Histories, horizon: float, processes: ProcessGroup
    ) -> Callable[[], Tensor]:
        surface = PeriodicSurface(network.population, histories, EVERY_HISTORY_ROUGHLY)
        periods = min(max(round(horizon / self.population.structure.periods.days), 1), LONGEST)
        if network.population.fits_k:  # the law of gaps then moves with the values, and its tables cannot be kept
            return lambda: torch.from_numpy(RoughForecast.of(surface, [periods]).expected)
        forecaster = RoughForecaster([periods])
        return lambda: torch.from_numpy(forecaster(surface).expected)

    def _gap_survival(self, histories: Histories, k: Tensor, log_rate: Tensor, waits: Tensor) -> Tensor:
        timeline = self.population.timeline(histories)
        # Someone who leaves within w periods of their last purchase has passed up the periods before the w-th.
        return self.population.period_law(k, log_rate).log_survival(timeline.reached((waits / timeline.days).floor()))

    def _refuse(self, variational: bool) -> None:
        if variational:
            raise WtydError(
                "This model counts whole periods, which its variational factors, if it has any, know nothing of. "
                "Use posterior=exact, or train with objective=elbo and no additions."
            )

    def _by_date_and_clock(self, histories: Histories) -> Iterator[tuple[float, bool, Tensor, Histories]]:
        """Groups of customers: their date, whether their clock is steady, their rows and their `observed` histories."""
        population = self.population
        dates = histories.now.nan_to_num(population.structure.today)
        for date in dates.unique_consecutive().unique().tolist():
            rows = (dates == date).nonzero()[:, 0]
            some = population.observed(histories if len(rows) == len(histories) else histories[rows])
            if not (subscribed := population.is_subscriber(some)).any():
                yield date, population.clock.steady, rows, some
                continue
            for steady in subscribed.unique().tolist():
                own = (subscribed == steady).nonzero()[:, 0]
                yield date, steady, rows[own], some[own]

    @torch.no_grad()
    def _marginals(self, histories: Histories, rival: Tensor | None = None, with_pauses: bool = False) -> Columns:
        """`log_likelihood`, `p_alive` and `p_long_pause`, which is left at zero unless `with_pauses`.

        They come from the shared grids, or by adaptive quadrature if those leave a doubt, and are the habit's own.
        For `rival`, see `SharedGrids.posteriors`.
        """
        histories = self.population.observed(histories)
        coordinates, paused = self.population.coordinates(histories), torch.zeros_like(histories.total_time)
        log_likelihood, p_alive = torch.full_like(histories.total_time, torch.nan).repeat(2, 1)
        left = [torch.arange(len(histories), device=self.network.device)]
        if self.grids:
            for rows, kept, level, _, timeline, found in self.grids.posteriors(histories, coordinates, left, rival):
                log_likelihood[rows[kept]], p_alive[rows[kept]] = found.log_likelihood[kept], found.p_alive[kept]
                if with_pauses:
                    paused[rows] = self.grids.tables(level).long_pause(found, timeline)
        if len(hard := left[-1]):
            for rows, nodes in self.network.posteriors(histories[hard], coordinates[hard], FINE):
                better, _ = compare_with_shared(
                    nodes, log_likelihood[hard[rows]], bool(self.population.structure.largest_k)
                )
                changed = hard[rows[better]]
                log_likelihood[changed], p_alive[changed] = nodes.log_likelihood[better], nodes.p_alive[better]
                if with_pauses:
                    paused[changed] = long_pause(self.population, histories[hard[rows]], nodes)[better]
        p_alive = p_alive * ~histories.has_ended
        return {"log_likelihood": log_likelihood, "p_alive": p_alive, "p_long_pause": p_alive * paused}
