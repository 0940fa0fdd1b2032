"""Estimation in continuous time."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from lightning.pytorch import Callback

from wtyd.data.batches import Source
from wtyd.data.histories import Histories
from wtyd.engines.continuous.surface import ContinuousSurface, FrozenBound
from wtyd.inference.mle.newton import maximize, shortfall
from wtyd.inference.mle.streamed import HistoryStream, StreamedSurface
from wtyd.inference.parallel import ProcessGroup, one_thread
from wtyd.parts import Config
from wtyd.predict.fitted import Fitted
from wtyd.predict.record import FitRecord
from wtyd.training.estimation.conclusion import concluded
from wtyd.training.estimation.settings import EstimationSettings
from wtyd.training.preparation import start_network
from wtyd.training.trainer import train


def estimate_continuous(
    fitted: Fitted, histories: Histories, processes: ProcessGroup, stream: HistoryStream | None = None
) -> Fitted:
    """Take any Newton steps, judge convergence on the exact likelihood, and estimate the errors.

    The steps start on `histories`, and go on over a larger `stream` if there is one.
    """
    settings, network = EstimationSettings.of(fitted.config), copy.deepcopy(fitted.renewal_engine.network)
    surface, method = ContinuousSurface(network, histories, processes), settings.interval_method
    with processes.progress.task("Maximizing the likelihood" if settings.newton else "Checking the fit"):
        if settings.newton:
            point, converged = surface.maximize(settings.newton_steps)
            if stream:
                _, converged = maximize(StreamedSurface(surface, point, stream), settings.newton_steps)
                point = surface.at(surface.free.get())
        else:
            point = surface.at(surface.free.get())
            converged = bool(np.isfinite(point.score_covariance).all()) and shortfall(surface, point) < len(
                point.values
            )

        information = None
        if method in ("information", "elbo"):
            if method == "elbo" or network.population.renewal.regularity.integer:  # a chosen k is no longer free
                surface = (FrozenBound if method == "elbo" else ContinuousSurface)(network, histories, processes)
                point = surface.at(surface.free.get())
            # Away from the maximum the exact Hessian need not be definite, but the scores' covariance always is.
            information = surface.information(point) if converged or method == "elbo" else point.score_covariance
            if stream:
                information = information * stream.customers / len(histories)
        return concluded(replace(fitted, network=network), histories, processes, converged, information)


def fit_histories(config: Config, histories: Histories, callbacks: Sequence[Callback] = ()) -> Fitted:
    """A whole fit in this process, for histories in memory. `config` has passed preflight."""
    network = start_network(config, histories)
    steps, processes = train(network, Source(histories), config, callbacks)
    with one_thread():
        return estimate_continuous(Fitted(network, config, record=FitRecord(**steps)), histories, processes)
