"""Send each customer to the coarsest shared grid that resolves them. What none does is left to adaptive quadrature."""

import copy
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.posterior.grid import GridPosterior
from wtyd.inference.posterior.shared_grid import SharedGrid
from wtyd.inference.posterior.tabulated import SharedPosterior, Tables
from wtyd.model.parameters import Theta
from wtyd.model.population import Population
from wtyd.model.renewal.discrete import Timeline

GAPS = (4, 16, 64, 256)  # that each grid is made for; it is tried first for up to half as many again
# Of the error's bound, which is often twenty times too high: neighbouring rows err in opposite ways. The finest grid's
# answer is kept up to the second figure, to be checked by adaptive quadrature.
TOLERANCE, LAST_TOLERANCE = 0.05, 0.5
AGREEMENT = 0.01  # nats
MOST_NODES = 50_000  # on a steady clock; the tables of any other have four times the rows
CELLS_AT_ONCE = 5 * 2**19  # each run of customers costs some 10 ms of Python; more costs memory
ROUNDING = 0.125  # of the log parameters that lay out the grids, so that a small step of the fit keeps its tables
KEPT = 12  # of what is made from the tables, such as forecasts for one horizon
_LOCK = threading.RLock()
_latest: list[tuple[object, "SharedGrids"]] = []


def can_share(population: Population) -> bool:
    """Nodes cannot be shared if covariates give each customer a fixed k of their own."""
    own_k = "k" in population.names and bool(population.prior.movable[population.names.index("k")])
    return population.periods is not None and not own_k


class SharedGrids:
    """The grids of one population, with their tables. Each is built when it is first needed."""

    def __init__(self, population: Population) -> None:
        self.population = copy.deepcopy(population).requires_grad_(False)
        self.population.intercept.copy_(_rounded(population))
        self._made: dict[Any, Any] = {}
        most = MOST_NODES / (1 if population.clock.steady else 4) / len(self.tables(0).unit)
        self.levels = 1 + sum(3.5**level < most for level in range(1, len(GAPS)))  # how the nodes grow

    @classmethod
    def of(cls, population: Population) -> "SharedGrids":
        """The same object for as long as the population stays the same."""
        weights = [values for name, values in population.named_parameters() if name != "intercept"]
        values = torch.cat([_rounded(population), *(each.detach().flatten().double() for each in weights)])
        stamp = (population.renewal, population.lifetime, dict(population.structure), values.device, values.tolist())
        with _LOCK:
            if not _latest or _latest[0][0] != stamp:
                _latest[:] = [(stamp, cls(population))]
            return _latest[0][1]

    def once(self, key: Any, make: Any) -> Any:
        with _LOCK:
            if key not in self._made:
                self._made[key] = make()
                for old in [each for each in self._made if isinstance(each, tuple)][:-KEPT]:
                    del self._made[old]
            return self._made[key]

    def tables(self, level: int) -> Tables:
        population, margin = self.population, self.population.structure.get("spread", 0) + ROUNDING / 2
        # Heavy buyers lie far out in the priors. The finer grids all reach equally far, to share forecasts.
        reach: dict[str, Any] = {"tail": 1e-7} if level else {"oval": True}
        return self.once(level, lambda: Tables(population, SharedGrid.of(population, GAPS[level], margin, **reach)))

    def posteriors(
        self, histories: Histories, coordinates: Tensor, left: list[Tensor]
    ) -> Iterator[tuple[Tensor, Tensor, int, Theta, Timeline, SharedPosterior]]:
        """In groups, by date of last purchase: rows, which of them to keep, the grid, and what was worked out.

        The rows that stay in doubt are added to `left`. A customer's grid depends on their own history alone.
        """
        population = self.population
        level_of = torch.bucketize(
            histories.frequency, histories.frequency.new_tensor(GAPS[: self.levels - 1]) * 3 // 2
        )
        order = (histories.silence.round() + 1e7 * histories.now.round()).argsort()
        same = not coordinates.requires_grad and not population.prior.movable.any()
        for level in range(self.levels):
            if not len(due := order[level_of[order] == level]):
                continue
            tables, tolerance = self.tables(level), TOLERANCE if level + 1 < self.levels else LAST_TOLERANCE
            for rows in due.split(CELLS_AT_ONCE // min(max(len(tables.unit), 128), 2048)):
                theta = population.theta(coordinates[rows[:1] if same else rows])
                timeline = population.timeline(histories[rows])
                posterior = tables.posterior(theta, timeline)
                kept = (posterior.error < tolerance) & posterior.log_likelihood.isfinite()
                level_of[rows[~kept | (posterior.error > TOLERANCE)]] = level + 1
                yield rows, kept, level, theta, timeline, posterior
        left.append((level_of == self.levels).nonzero()[:, 0])


def second_opinion(adaptive: GridPosterior, shared: Tensor) -> tuple[Tensor, Tensor]:
    """[B] where the adaptive answer should replace a `shared` log-likelihood (NaN for none), and where doubt is left.

    Lapses can give a posterior two peaks. Adaptive nodes may miss one, and then come out too low.
    """
    lead = adaptive.log_likelihood.detach() - shared
    differ = ~(lead.abs() < AGREEMENT)
    return differ & ~(adaptive.unresolved & (lead < 0)), differ & adaptive.unresolved


def _rounded(population: Population) -> Tensor:
    intercept = population.intercept.detach()
    exact = torch.tensor([name == "k" for name in population.names], device=intercept.device)
    laid_out = torch.tensor([block != "lifetime" for block in population.blocks], device=intercept.device)
    return torch.where(exact, intercept, (intercept / ROUNDING).round() * ROUNDING) * laid_out
