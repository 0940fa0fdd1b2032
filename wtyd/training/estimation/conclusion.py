"""The last step of estimating a renewal model: record whether it converged, and the errors of its estimates."""

import copy
from dataclasses import replace

import numpy as np
import torch

from wtyd.data.batches import Source
from wtyd.data.histories import Histories
from wtyd.engines.choice import renewal_engine_for
from wtyd.engines.renewal.engine import Precision
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.mle.free_values import FreeValues
from wtyd.inference.mle.surface import covariance_from
from wtyd.inference.parallel import ProcessGroup
from wtyd.parts import Config
from wtyd.predict.fitted import Fitted
from wtyd.training.estimation.settings import EstimationSettings
from wtyd.training.preparation import start_network
from wtyd.training.trainer import train

BOOTSTRAP = Precision(tolerance=0.01)


def concluded(
    fitted: Fitted, histories: Histories, processes: ProcessGroup, converged: bool, information: np.ndarray | None
) -> Fitted:
    """`information` is on the population's free values. The bootstrap, if it is asked for, takes its place."""
    settings, record = EstimationSettings.of(fitted.config), replace(fitted.record, converged=converged)
    if not converged:
        advice = (
            "Raise newton.steps and trainer.max_steps" if settings.newton else "Set newton.enabled=true to reach it"
        )
        warning = f"The fit has not converged to the maximum of the exact likelihood. {advice}."
        record = replace(record, warnings=[warning, *record.warnings])
    if settings.interval_method == "bootstrap":
        refits = bootstrap(fitted.renewal_engine.network, histories, fitted.config, processes)
        record = replace(record, covariance=np.atleast_2d(np.cov(refits.T)).tolist(), refits=refits.round(5).tolist())
    elif information is not None and np.isfinite(information).all():
        record = replace(record, covariance=covariance_from(information).tolist())
    return replace(fitted, record=record)


def bootstrap(network: AmortizedModel, histories: Histories, config: Config, processes: ProcessGroup) -> np.ndarray:
    """[refits, N] the free values, fitted again to customers drawn with replacement, on all ranks and cores."""
    from joblib import Parallel, delayed

    network, refits = copy.deepcopy(network).cpu(), range(EstimationSettings.of(config).bootstrap_refits)
    jobs = (delayed(_refit)(network, histories, config, refit) for refit in refits[processes.rank :: processes.size])
    return np.stack(processes.gather(Parallel(n_jobs=processes.cores)(jobs)))


def _refit(network: AmortizedModel, histories: Histories, config: Config, refit: int) -> np.ndarray:
    settings = EstimationSettings.of(config)
    rows = np.random.default_rng([settings.seed, refit]).integers(len(histories), size=len(histories))
    resampled = histories[torch.from_numpy(rows)]
    if settings.newton or settings.whole_periods:  # the maximum does not depend on the way there, so start near it
        network = renewal_engine_for(network).refit(resampled, settings.newton_steps, ProcessGroup(), BOOTSTRAP).network
    else:
        alone = {**config["trainer"], "accelerator": "cpu", "strategy": "auto", "devices": 1, "num_nodes": 1}
        network = start_network(config, resampled)
        train(network, Source(resampled), {**config, "trainer": alone})
    return FreeValues(network.population).get()
