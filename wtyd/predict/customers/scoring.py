"""Every per-customer answer as tensors: the engine's, corrected by the head, and shared out over processes."""

from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns, ProcessGroup, one_thread
from wtyd.predict.customers.pauses import without_long_pauses
from wtyd.predict.fitted import Fitted


def score(
    fitted: Fitted, histories: Histories, options: ForecastOptions, processes: ProcessGroup | None = None
) -> Columns:
    """Posterior means, P(alive), log p(D) and the forecast's columns, on the CPU.

    `p_not_left` is the engine's own P(alive): without a head's returners, and with those who are in a long pause.
    """
    processes, head = processes or this_process(fitted), fitted.head

    def adjusted(some: Histories, scores: Columns) -> Columns:
        scores = scores | {"p_not_left": scores["p_alive"]}
        if head:
            population, observed = fitted.population, fitted.population.observed(some)
            scores = head.adjust(population, some, scores, options.interval)
            now = some.now.nan_to_num(population.structure.today)
            returners = head.returners(population, observed, scores["p_alive"])
            scores = returners.added_to(scores, options, population.structure.periods, now)
        return without_long_pauses(scores, options.interval)

    def of_engine(some: Histories) -> Columns:
        return fitted.engine.score(some, options)

    threads_from = fitted.engine.histories_for_threads
    if not (head and head.reads_amounts and histories.amounts is not None):
        return processes.map(lambda some: adjusted(some, of_engine(some)), histories, threads_from)
    # The engine scores customers with the same dates only once, but their amounts tell them apart for the head.
    scores = {
        name: values.to(fitted.device) for name, values in processes.map(of_engine, histories, threads_from).items()
    }
    with one_thread():
        return {name: values.cpu() for name, values in adjusted(histories.to(fitted.device), scores).items()}


def log_likelihood(fitted: Fitted, histories: Histories, processes: ProcessGroup | None = None) -> Tensor:
    """[B] the exact log p(D), on the CPU."""

    def work(some: Histories) -> Columns:
        return {"log_likelihood": fitted.engine.log_likelihood(some)}

    return (processes or this_process(fitted)).map(work, histories)["log_likelihood"]


def p_alive(fitted: Fitted, histories: Histories, variational: bool = False) -> Tensor:
    """[B] on the CPU, without the cost of a forecast."""

    def work(some: Histories) -> Columns:
        engine = fitted.renewal_engine
        chance = engine.p_alive(some, variational)
        if fitted.head:
            chance = chance + fitted.head.returners(engine.population, engine.population.observed(some), chance).chance
        return {"p_alive": (chance - engine.p_long_pause(some)).clamp(min=0)}

    return this_process(fitted).map(work, histories)["p_alive"]


def this_process(fitted: Fitted) -> ProcessGroup:
    return ProcessGroup(device=str(fitted.device))


def describe_unresolved(count: int) -> list[str]:
    """A warning, if `score` marked any customers as `unresolved`."""
    if not count:
        return []
    return [
        f"For {count:,} customers even the finest quadrature left a doubt, so their figures may be off by a few "
        "percent. That happens where purchases are almost perfectly regular."
    ]
