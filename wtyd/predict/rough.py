"""Forecasts on the grid of a fit: within a percent or two, and quick enough to make by the dozen."""

from dataclasses import dataclass

import numpy as np
import torch

from wtyd.inference.mle.joint import JointLikelihood
from wtyd.predict.renewal_tables import RenewalTables
from wtyd.predict.tabulated import Belief, expected_purchases


@dataclass(frozen=True)
class RoughForecast:
    """What one model said of B customers."""

    expected: np.ndarray  # [B]
    p_active: np.ndarray  # [B]
    pace: np.ndarray  # [B] P(alive) times the purchases a day of someone alive
    monthly: np.ndarray  # everyone's purchases up to each of the `ends`

    @classmethod
    @torch.no_grad()
    def of(cls, likelihood: JointLikelihood, ends: list[int]) -> "RoughForecast":
        columns, monthly, made = [], torch.zeros(len(ends)), dict[bool, RenewalTables]()
        for repeats, tables, theta, timeline, posterior in likelihood.posteriors():
            if (steady := timeline.clock.speeds is None) not in made:
                made[steady] = RenewalTables(tables, timeline.now[0].item(), ends[-1], steady=steady)
            renewals = made[steady]
            weight, p_alive = posterior.given_alive / posterior.alive_total.float()[:, None], posterior.p_alive
            first, by_cell = expected_purchases(
                renewals, Belief.of(tables.population.lifetime, theta, timeline, weight, p_alive)
            )
            by_cell = by_cell * p_alive.float()
            p_active, pace = p_alive * first[: renewals.inside].sum(0), p_alive * (weight @ renewals.long_run_rate)
            columns.append(torch.stack([by_cell.sum(0).double(), p_active, pace / timeline.days]))
            monthly += renewals.shares(ends) @ by_cell @ repeats.float()
        expected, p_active, pace = torch.cat(columns, 1)[:, likelihood.place].numpy()
        return cls(expected.clip(min=1e-9), p_active, pace, monthly.double().numpy().clip(min=1e-9))
