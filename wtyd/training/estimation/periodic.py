"""Estimation in whole periods: choose the additions and the head by backtests, then fit them to the whole sample."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.holes import Hole
from wtyd.data.periods import Periods
from wtyd.data.sampling import thin
from wtyd.data.settings import DAY
from wtyd.data.tables.events import Span, seen
from wtyd.durations import YEAR
from wtyd.engines.continuous.surface import ContinuousSurface
from wtyd.engines.periodic.surface import PeriodicSurface
from wtyd.engines.renewal.engine import Precision
from wtyd.errors import WtydError
from wtyd.evaluation.backtest.backtester import REFIT, Backtest, Backtester, figure_of_each
from wtyd.evaluation.backtest.errors import beside_baselines, model_error
from wtyd.evaluation.selection.additions import Selection, select_additions
from wtyd.heads.examples import HeadTrainer
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.mle.newton import maximize
from wtyd.inference.mle.streamed import HistoryStream, StreamedSurface
from wtyd.inference.mle.surface import VAGUE, covariance_from
from wtyd.inference.parallel import ProcessGroup
from wtyd.model.population import Population
from wtyd.model.schedules.cycles import USUAL_CYCLES, find_cycles
from wtyd.model.structure import EventCalendar, Structure
from wtyd.predict.fitted import Fitted
from wtyd.predict.record import BacktestResult, EventEffect
from wtyd.predict.uncertainty.parameters import Z95
from wtyd.training.estimation.conclusion import concluded
from wtyd.training.estimation.head import with_head
from wtyd.training.estimation.networks import retrain_networks
from wtyd.training.estimation.settings import EstimationSettings

# The backtests look at a sample of the customers. It is smaller where they buy often, but has a floor.
BACKTESTED_CUSTOMERS, BACKTESTED_REPEATS, FEWEST_BACKTESTED = 25_000, 60_000, 2500
# A pass over a model with additions costs several times more, so its final fit is to a weighted sample of histories:
# a quarter as many as there are customers, within these bounds.
FINAL_HISTORIES = (12_000, 18_000)
STRUCTURE_CUSTOMERS = 5000  # who are searched for billing cycles
# Where schedules may take the clockwork buyers, a habit is no sharper than a Weibull with a k of 12, whose gaps vary by
# 10%. A sharper one needs far more nodes, and changes a forecast little. Where hardly anyone keeps a cycle, no schedule
# will take the few who do, and a higher cap costs few nodes.
LARGEST_K, LARGEST_K_WITHOUT_CYCLES = 12, 36
# A log cannot tell a very long pause from leaving, and a business need not. So P(alive) leaves out the lapses that have
# two more years to run, or so many typical gaps if those are longer.
LONGEST_PAUSE, GAPS_IN_A_PAUSE = 2 * YEAR, 4


def estimate_periodic(
    fitted: Fitted,
    customers: Customers,
    events: Sequence[Span] | None,
    processes: ProcessGroup,
    head_trainer: HeadTrainer,
    stream: HistoryStream | None = None,
    holes: tuple[Hole, ...] = (),
) -> Fitted:
    """`fitted` is in continuous time, as the gradient steps left it. The final fit goes on over any larger `stream`."""
    settings, histories = EstimationSettings.of(fitted.config), customers.histories(fitted.coding)
    with processes.progress.task("Backtesting"):
        network = _in_whole_periods(fitted, customers, histories, events, holes, processes)
        backtester = Backtester(_backtested(customers), fitted.coding, processes)
        selection = select_additions(network, backtester, settings.additions)
        fitted = fitted.with_record(choices=selection.choices)

    with processes.in_background(partial(_for_errors, backtester, selection.backtests)) as for_errors:
        with processes.progress.task("Maximizing the likelihood"):
            fitted = _fitted_to_everyone(fitted, selection, backtester, histories, stream)
        with processes.progress.task("Teaching a head"):
            fitted = with_head(fitted, backtester, selection.backtests, head_trainer)
        with processes.progress.task("Measuring errors"):
            results, unused = for_errors()
    return fitted.with_record(backtests=results, model_error=model_error(fitted, unused)) if results else fitted


def _fitted_to_everyone(
    fitted: Fitted, selection: Selection, backtester: Backtester, histories: Histories, stream: HistoryStream | None
) -> Fitted:
    """The chosen model at the top of its likelihood, with the errors of its estimates."""
    settings, processes = EstimationSettings.of(fitted.config), backtester.processes
    surface = _final_surface(selection, histories, len(backtester.sample), settings, processes)
    top, converged = surface.maximize(settings.newton_steps)
    if surface.population.has_networks and surface.population.additions():
        retrain_networks(surface.population, histories, processes)
        top, converged = surface.maximize(settings.newton_steps)
    if stream:
        _, converged = maximize(StreamedSurface(surface, top, stream), settings.newton_steps)
    known = surface.population.observed(backtester.sample.histories(fitted.coding))
    network = selection.network.with_population(_covering(surface.population, known))
    fitted = replace(fitted, network=network)

    # A weighted sample of the histories tells as much as a plain sample of fewer customers would.
    worth = stream.customers if stream else round(len(histories) / surface.design_effect)
    fitted, information = fitted.with_record(fitted_customers=worth), None
    if settings.interval_method != "none":
        processes.progress.describe("estimating errors")
        fitted, information = _with_information(fitted, surface, histories, worth / len(histories))
    return concluded(fitted, histories, processes, converged, information)


def _in_whole_periods(
    fitted: Fitted,
    customers: Customers,
    histories: Histories,
    events: Sequence[Span] | None,
    holes: tuple[Hole, ...],
    processes: ProcessGroup,
) -> AmortizedModel:
    """A copy of the network with the log's periods, billing cycles and events, and no other addition yet."""
    network = copy.deepcopy(fitted.renewal_engine.network)
    if EstimationSettings.of(fitted.config).newton and not network.population.has_networks:
        _forget_gradient_steps(network)
    if network.population.renewal.regularity.integer:  # chosen in continuous time, and then held
        ContinuousSurface(network, histories, processes).maximize(EstimationSettings.of(fitted.config).newton_steps)
    first, cutoff = float(customers.first_time.min()), customers.window.cutoff
    resolution = fitted.log_settings({}).resolution / DAY
    periods = Periods.detect(customers.times[customers.times <= cutoff], customers.window, resolution)
    some = thin(customers, STRUCTURE_CUSTOMERS).histories(fitted.coding)
    structure = Structure(
        periods,
        today=cutoff,
        span=max(cutoff - first, periods.days),
        typical_gap=network.units[0].item(),
        calendar=EventCalendar.of(seen(events, first, cutoff), events) if events else None,
        holes=holes,
        longest_pause=max(LONGEST_PAUSE, GAPS_IN_A_PAUSE * network.units[0].item()),
    )
    if not some.ended.isnan().all():
        structure = structure.adding("ends")
    if asked := EstimationSettings.of(fitted.config).additions["schedules"]:
        structure = _ready_for_schedules(structure, network.population, some, forced=asked is True)
    return network.with_population(_covering(network.population.with_structure(structure), some))


def _ready_for_schedules(structure: Structure, population: Population, some: Histories, forced: bool) -> Structure:
    """With the cycles that `some` customers keep, and a cap on the habit's k."""
    if structure.periods.days == 1:
        cycles = population.heterogeneity.cycles or find_cycles(structure.periods.snap(some, structure.today))
        structure = replace(structure, cycles=cycles or (USUAL_CYCLES if forced else ()))
    elif forced:
        raise WtydError(
            f"Schedules need a log in whole days, and this one is in {structure.periods.name}. "
            "Use heterogeneity=auto, or data.period=1d if the log has daily dates."
        )
    if not population.renewal.regularity.per_customer:
        return structure
    weibull_k = LARGEST_K_WITHOUT_CYCLES if structure.periods.days == 1 and not structure.cycles else LARGEST_K
    log_gap_variance = torch.tensor(math.pi**2 / 6 / weibull_k**2, dtype=torch.float64)
    return replace(structure, largest_k=float(round(population.renewal.concentration(log_gap_variance).item())))


@torch.no_grad()
def _forget_gradient_steps(network: AmortizedModel) -> None:
    """Start the Newton steps from values that depend on the log alone.

    They end anywhere near the top of a flat ridge, so where they start can tip a close choice. No seed should.
    """
    network.population.start_from(*network.units.tolist())
    if (effects := network.population.prior.linear_weights()) is not None:
        effects.zero_()


@torch.no_grad()
def _covering(population: Population, histories: Histories) -> Population:
    """A copy whose shared grids reach as far as covariates move most of these customers' log rate or log k."""
    on_grid = [block != "lifetime" for block in population.blocks]
    shifts = population.prior(histories.covariates.to(population.device)).cpu()[:, on_grid]
    spread = shifts.abs().amax(1).quantile(0.99).item()
    return population.with_structure(replace(population.structure, covariate_spread=spread))


def _backtested(customers: Customers) -> Customers:
    affordable = int(len(customers) * BACKTESTED_REPEATS / max(customers.tally().sum(), 1))
    return thin(customers, min(BACKTESTED_CUSTOMERS, max(affordable, FEWEST_BACKTESTED)))


def _for_errors(backtester: Backtester, backtests: list[Backtest]) -> tuple[list[BacktestResult], list[Backtest]]:
    """The backtests' results, and the backtests on which the model's errors are to be measured."""
    if not backtests:
        return [], []
    # The backtests that chose the model flatter it, so its errors are measured on earlier purchases, if there are any.
    unused = backtester.before(backtests[-1])
    figure_of_each(unused, lambda each: each.forecast)  # now, while this has a core of its own
    return beside_baselines(backtester, backtests), unused or backtests


def _final_surface(
    selection: Selection, histories: Histories, backtested: int, settings: EstimationSettings, processes: ProcessGroup
) -> PeriodicSurface:
    population, customers = copy.deepcopy(selection.network.population), len(histories)
    # In nats. The top of a large base's likelihood is blurred by the grid, and more so by a sample.
    tolerance, most = 0.03 * max(customers / BACKTESTED_CUSTOMERS, 1), None
    if not settings.may_sample:
        tolerance = 0.03
    elif population.additions():
        most = int(np.clip(customers // 4, *FINAL_HISTORIES))
        tolerance = max(tolerance, 0.1 * (customers / most - 2))
    curvature = selection.backtests[0].fit.curvature if selection.backtests else None
    if curvature is not None:
        curvature = curvature * customers / backtested
    fine = not settings.may_sample and bool(population.additions()) and customers > BACKTESTED_CUSTOMERS
    precision = Precision(tolerance, most_histories=most, fine=fine)
    return PeriodicSurface(population, histories, precision, processes, curvature=curvature)


def _with_information(
    fitted: Fitted, surface: PeriodicSurface, histories: Histories, scale: float
) -> tuple[Fitted, np.ndarray | None]:
    """The model with its events' effects and its forecast's covariance, and the information on its own free values.

    All are for `scale` times as many customers. The season is held at its estimate unless there are events, which it
    could stand in for.
    """
    population, events = copy.deepcopy(fitted.population), fitted.population.clock.events
    if not events:  # whose effects, unlike the others, need the finer grid and the whole sample
        surface = PeriodicSurface(population, histories, REFIT, surface.processes)
    free = surface.free
    values, own = free.get(), len(free.own.low)
    inside = (values > free.low + 1e-6) & (values < free.high - 1e-6)
    moved = np.flatnonzero((free.kinds == "own") | (inside & ((free.kinds != "season") | bool(events))))
    information = surface.hessian(values, moved) * scale
    if not np.isfinite(information).all():
        return fitted, None

    covariance, effects = covariance_from(information), []
    errors = dict(zip(moved, np.sqrt(np.diag(covariance)), strict=True))
    for name, place in zip(events.names if events else [], np.flatnonzero(free.kinds == "events"), strict=True):
        error = float(errors.get(place, 1.0))
        factor, low, high = (math.exp(values[place] + z * error) for z in (0, -Z95, Z95))
        effects.append(EventEffect(name, factor, low, high, error))
    fitted = fitted.with_record(
        event_effects=effects, forecast_covariance=covariance_from(information[:own, :own]).tolist()
    )
    return fitted, np.linalg.inv(covariance[:own, :own]) - VAGUE * np.eye(own)
