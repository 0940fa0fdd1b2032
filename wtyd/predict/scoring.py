"""Every per-customer answer, as tensors and as the table that users get."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.objectives.elbo import Elbo
from wtyd.inference.parallel import Columns, World, fill_rows
from wtyd.inference.posterior.adaptive import poisson_alive
from wtyd.inference.posterior.grid import GridPosterior
from wtyd.predict.forecast import forecast
from wtyd.predict.options import ForecastOptions
from wtyd.predict.period_scoring import score_in_periods
from wtyd.predict.state import ForecastState

POOLED = 4


def score(
    network: AmortizedModel, histories: Histories, options: ForecastOptions, world: World | None = None
) -> Columns:
    """Posterior means, P(alive), log p(D) and all of `forecast`'s columns, on the CPU."""

    def work(histories: Histories) -> Columns:
        columns: Columns = {}
        groups = _variational if options.variational else score_in_periods if network.population.periods else _exact
        for rows, results in groups(network, histories, options):
            if groups is score_in_periods and len(rows) == len(histories):
                return results
            fill_rows(columns, rows, results, len(histories))
        return columns

    # With tables, threads spend a small log waiting for each other to fill them.
    return (world or World(device=str(network.device))).map(
        work, histories, 30_000 if network.population.periods else 512
    )


def _exact(network: AmortizedModel, histories: Histories, options: ForecastOptions) -> Iterator[tuple[Tensor, Columns]]:
    population = network.population
    coordinates = population.coordinates(histories)
    for rows, nodes in _pooled(network.posteriors(histories, coordinates)):
        summary, theta, some = nodes.summary(), population.theta(coordinates[rows]), histories[rows]
        if population.renewal.memoryless:
            nodes = poisson_alive(population, theta, some, nodes.log_likelihood)
        state = ForecastState.exact(population, theta, some, nodes)
        yield rows, summary | {"p_alive": state.p_alive} | forecast(state, options)


def _pooled(groups: Iterator[tuple[Tensor, GridPosterior]]) -> Iterator[tuple[Tensor, GridPosterior]]:
    """Join groups on the same grid. Forecasts sort customers into kinds, and few of a kind is mostly overhead."""
    for _, alike in itertools.groupby(groups, lambda group: group[1].log_rate.shape[:2]):
        while pool := list(itertools.islice(alike, POOLED)):
            yield torch.cat([rows for rows, _ in pool]), GridPosterior.concatenate([nodes for _, nodes in pool])


def _variational(
    network: AmortizedModel, histories: Histories, options: ForecastOptions
) -> Iterator[tuple[Tensor, Columns]]:
    if not isinstance(network.objective, Elbo):
        raise WtydError("Only a model trained with objective=elbo has variational factors. Use posterior=exact.")
    log_likelihood = network.log_likelihood(histories)
    for rows in torch.arange(len(histories), device=network.device).split(256):
        encoded = network.encode(histories[rows])
        q = network.objective.factors(encoded)
        summary = {
            "rate": q.rate.mean(),
            "regularity": q.k.mean() if q.k else encoded.theta["k"],
            "log_likelihood": log_likelihood[rows],
        }
        state = ForecastState.variational(encoded, q, network.objective.predictive_draws)
        yield rows, summary | {"p_alive": state.p_alive} | forecast(state, options)


def p_alive(network: AmortizedModel, histories: Histories, variational: bool = False) -> Tensor:
    """[B] without the forecasts, which cost more where customers are seen at different dates."""
    if variational or not network.population.periods:
        return score(network, histories, ForecastOptions(1e-6, variational=variational))["p_alive"]

    def work(some: Histories) -> Columns:
        columns: Columns = {}
        for rows, _, chance in network.marginals(some):
            fill_rows(columns, rows, {"p_alive": chance}, len(some))
        return columns

    return World(device=str(network.device)).map(work, histories)["p_alive"]


def describe_unresolved(count: int) -> list[str]:
    """A warning, if `score` marked any customers as `unresolved`."""
    warning = (
        f"For {count:,} customers even the finest quadrature left a doubt, so their figures may be off by a few "
        "percent. That happens where purchases are almost perfectly regular."
    )
    return [warning] * bool(count)
