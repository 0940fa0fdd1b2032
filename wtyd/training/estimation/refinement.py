"""From a model as the gradient steps left it to the final one."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from lightning.pytorch.loggers import Logger

from wtyd.data.histories import Histories
from wtyd.data.holes import holes_before_cutoff
from wtyd.data.sampling import FOLD_CUSTOMERS, TrainingData, thin
from wtyd.data.tables.events import Span
from wtyd.inference.mle.streamed import HistoryStream
from wtyd.inference.parallel import ProcessGroup
from wtyd.predict.fitted import Fitted
from wtyd.training.estimation.bg_bb import estimate_bg_bb
from wtyd.training.estimation.cold_start import compare_priors
from wtyd.training.estimation.continuous import estimate_continuous
from wtyd.training.estimation.periodic import estimate_periodic
from wtyd.training.estimation.settings import EstimationSettings
from wtyd.training.head_trainer import LightningHeadTrainer


def refine(
    fitted: Fitted,
    data: TrainingData,
    events: Sequence[Span] | None,
    processes: ProcessGroup,
    logger: Logger | None = None,
    checkpoint: Path | None = None,
) -> Fitted:
    """Every rank calls this, and gets the same model. `fitted` is left as it is.

    The `logger` and the `checkpoint` are for the training of a neural head.
    """
    if not fitted.has_renewal_process:
        return estimate_bg_bb(fitted, data.base)
    settings, customers = EstimationSettings.of(fitted.config), data.customers
    if settings.most_customers and settings.most_customers < len(customers):
        customers = thin(customers, settings.most_customers)
    stream = _beyond_the_first_fold(fitted, data, settings)
    fitted = fitted.with_record(fitted_customers=stream.customers if stream else len(customers))
    holes = holes_before_cutoff(data.base, events or (), settings.whole_periods)
    fitted = fitted.with_record(warnings=[*holes.warnings, *fitted.record.warnings])

    if settings.whole_periods:
        head_trainer = LightningHeadTrainer(processes, logger, fitted.record.steps or 0, checkpoint)
        fitted = estimate_periodic(fitted, customers, events, processes, head_trainer, stream, holes.stopped)
    else:
        fitted = estimate_continuous(fitted, customers.histories(fitted.coding), processes, stream)
    if data.folds.withheld is not None:
        with processes.progress.task("Comparing priors"):
            fitted = fitted.with_record(cold_start=compare_priors(fitted, data, processes))
    return fitted


def _beyond_the_first_fold(fitted: Fitted, data: TrainingData, settings: EstimationSettings) -> HistoryStream | None:
    """The customers to fit, where `newton.customers` asks for more of them than are in memory."""
    folds, wanted = data.folds, settings.most_customers
    if folds.count == 1 or not settings.newton or (wanted and wanted <= max(FOLD_CUSTOMERS, len(data.customers))):
        return None
    stride = math.ceil(folds.customers / wanted) if wanted else 1

    def blocks() -> Iterator[Histories]:
        return (thin(each, math.ceil(len(each) / stride)).histories(fitted.coding) for each in folds.blocks())

    return HistoryStream(blocks, round(sum(map(folds.size, range(folds.count))) / stride))
