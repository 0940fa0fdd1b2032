"""Forecasts on the grid of a fit: within a percent or two, and quick enough to make by the dozen."""

from dataclasses import dataclass

import numpy as np
import torch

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

    @classmethod
    @torch.no_grad()
    def of(cls, surface: PeriodicSurface, ends: list[int]) -> "RoughForecast":
        """For all the customers of `surface`, over periods that are cut at `ends`."""
        made: dict[bool, RenewalTables] = {}
        schedules = surface.population.schedules
        forecaster = ScheduleForecaster(schedules, ends[-1]) if schedules else None

        def forecast(piece: Piece) -> tuple[torch.Tensor, torch.Tensor]:
            timeline, share = piece.timeline, piece.mixture()[1]
            p_alive = piece.posterior.p_alive * (1 - share)
            if (steady := timeline.clock.speeds is None) not in made:
                made[steady] = RenewalTables(piece.tables, timeline.now[0].item(), ends[-1], steady=steady)
            renewals = made[steady]
            weight = piece.posterior.given_alive / piece.posterior.alive_total.float()[:, None]
            posterior = Posterior.of(surface.population.lifetime, piece.theta, timeline, weight, p_alive)
            first, by_cell = expected_purchases(renewals, posterior)
            by_cell = by_cell * p_alive.float()
            p_active = p_alive * first[: renewals.inside].sum(0)
            rate_if_alive = (weight @ renewals.long_run_rate).double() / timeline.days
            columns = torch.stack([by_cell.sum(0).double(), p_active, p_alive, rate_if_alive])
            by_habit = renewals.shares(ends) @ by_cell @ piece.repeats.float()
            on_schedule = torch.zeros_like(by_habit)
            if forecaster and piece.on_schedule:
                alive = piece.on_schedule.alive * share.float().clamp(min=1e-15)[:, None, None]
                ahead = forecaster.forecast(timeline.histories, alive, ends)
                columns[:3] += torch.stack([ahead.expected, ahead.at_least[:, 0].double(), alive.sum((1, 2)).double()])
                columns[3] = (p_alive * rate_if_alive + alive.flatten(1) @ forecaster.rates) / columns[2].clamp(
                    min=1e-300
                )
                on_schedule = (piece.repeats.float() @ ahead.by_end).diff(prepend=by_habit.new_zeros(1))
            return columns.cpu(), torch.stack([by_habit + on_schedule, on_schedule]).cpu()

        columns, monthly = zip(*surface.map_pieces(forecast), strict=True)
        expected, p_active, p_alive, rate_if_alive = torch.cat(columns, 1)[:, surface.place].numpy()
        totals, on_schedule = torch.stack(monthly).sum(0).double().numpy()
        return cls(expected.clip(min=1e-9), p_active, p_alive, rate_if_alive, totals.clip(min=1e-9), on_schedule)
