"""Every per-customer answer as tensors: the engine's, corrected by the head, and shared out over processes."""

from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns, ProcessGroup
from wtyd.predict.fitted import Fitted


def score(
    fitted: Fitted, histories: Histories, options: ForecastOptions, processes: ProcessGroup | None = None
) -> Columns:
    """Posterior means, P(alive), log p(D) and the forecast's columns, on the CPU."""

    def work(some: Histories) -> Columns:
        scores = fitted.engine.score(some, options)
        return fitted.head.adjust(fitted.population, some, scores, options.interval) if fitted.head else scores

    return (processes or this_process(fitted)).map(work, histories, fitted.engine.histories_for_threads)


def log_likelihood(fitted: Fitted, histories: Histories, processes: ProcessGroup | None = None) -> Tensor:
    """[B] the exact log p(D), on the CPU."""

    def work(some: Histories) -> Columns:
        return {"log_likelihood": fitted.engine.log_likelihood(some)}

    return (processes or this_process(fitted)).map(work, histories)["log_likelihood"]


def p_alive(fitted: Fitted, histories: Histories, variational: bool = False) -> Tensor:
    """[B] on the CPU, without the cost of a forecast."""

    def work(some: Histories) -> Columns:
        return {"p_alive": fitted.renewal_engine.p_alive(some, variational)}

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
