"""Forecasts on the grid of a fit: within a percent or two, and quick enough to make by the dozen."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from wtyd.engines.periodic.forecast import Posterior, expected_purchases
from wtyd.engines.periodic.renewal_tables import RenewalTables
from wtyd.engines.periodic.surface import PeriodicSurface, Piece
from wtyd.engines.schedules.forecast import ScheduleForecaster


@dataclass(frozen=True)
class RoughForecast:
    """What one model said of B customers."""

    expected: np.ndarray  # [B]
    p_active: np.ndarray  # [B]
    p_alive: np.ndarray  # [B]
    rate_if_alive: np.ndarray  # [B] purchases a day in the long run
    monthly: np.ndarray  # everyone's purchases up to each of the `ends`
    monthly_on_schedule: np.ndarray | float = 0.0  # the part of those that is made on a schedule

    @staticmethod
    def of(surface: PeriodicSurface, ends: list[int]) -> "RoughForecast":
        """For all the customers of `surface`, over periods that are cut at `ends`."""
        return RoughForecaster(ends)(surface)


class RoughForecaster:
    """Forecasts periods that are cut at `ends`, and keeps its tables from one call to the next.

    So the surfaces must share their grid, their law of gaps and, unless the clock is steady, their date.
    Their customers, and the laws of rates and lifetimes, may differ.
    """

    def __init__(self, ends: list[int]) -> None:
        self.ends = ends
        self._renewals: dict[bool, RenewalTables] = {}  # by whether the clock is steady
        self._schedules: ScheduleForecaster | None = None

    @torch.no_grad()
    def __call__(self, surface: PeriodicSurface) -> RoughForecast:
        if self._schedules is None and (schedules := surface.population.schedules):
            self._schedules = ScheduleForecaster(schedules, self.ends[-1])
        columns, monthly = zip(*surface.map_pieces(self._forecast), strict=True)
        expected, p_active, p_alive, rate_if_alive = torch.cat(columns, 1)[:, surface.place].numpy()
        totals, on_schedule = torch.stack(monthly).sum(0).double().numpy()
        return RoughForecast(
            expected.clip(min=1e-9), p_active, p_alive, rate_if_alive, totals.clip(min=1e-9), on_schedule
        )

    def _forecast(self, piece: Piece) -> tuple[Tensor, Tensor]:
        """[4, B] the figures by customer, and [2, E] everyone's purchases by period: all, and those on a schedule."""
        timeline, share, repeats = piece.timeline, piece.mixture()[1], piece.repeats.float()
        if (steady := timeline.clock.speeds is None) not in self._renewals:
            self._renewals[steady] = RenewalTables(piece.tables, timeline.now[0].item(), self.ends[-1], steady=steady)
        renewals, p_alive = self._renewals[steady], piece.posterior.p_alive * (1 - share)
        weight = piece.posterior.given_alive / piece.posterior.alive_total.float()[:, None]
        posterior = Posterior.of(piece.tables.population.lifetime, piece.theta, timeline, weight, p_alive)
        first, by_cell = expected_purchases(renewals, posterior)
        by_cell = by_cell * p_alive.float()
        expected, p_active = by_cell.sum(0).double(), p_alive * first[: renewals.inside].sum(0)
        rate_if_alive = (weight @ renewals.long_run_rate).double() / timeline.days
        by_habit = renewals.shares(self.ends) @ by_cell @ repeats

        on_schedule = torch.zeros_like(by_habit)
        if self._schedules and piece.on_schedule:
            alive = piece.on_schedule.alive * share.float().clamp(min=1e-15)[:, None, None]
            ahead = self._schedules.forecast(timeline.histories, alive, self.ends)
            pace = p_alive * rate_if_alive + alive.flatten(1) @ self._schedules.rates
            expected, p_active = expected + ahead.expected, p_active + ahead.at_least[:, 0]
            p_alive = p_alive + alive.sum((1, 2))
            rate_if_alive = pace / p_alive.clamp(min=1e-300)
            on_schedule = (repeats @ ahead.by_end).diff(prepend=by_habit.new_zeros(1))
        columns = torch.stack([expected, p_active, p_alive, rate_if_alive])
        return columns.cpu(), torch.stack([by_habit + on_schedule, on_schedule]).cpu()
