"""Where a run's metrics go. Only settings and figures about the whole base are sent, never customers' rows."""

import netrc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import numpy as np
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from wtyd.errors import WtydError
from wtyd.parts import Config
from wtyd.training.config.composition import flatten
from wtyd.training.run.folder import RunFolder

_RESULTS = ("log_likelihood", "inference_gap", "inference", "parameters", "holdout", "forecast", "timings")


def check_logger(config: Config) -> None:
    if config["name"] == "wandb" and not _offline(config) and not _has_key():
        raise WtydError(
            "logger=wandb needs an API key. Run `wandb login`, set WANDB_API_KEY, or add logger.offline=true."
        )


@contextmanager
def open_logger(config: Config, folder: RunFolder) -> Iterator[Logger | None]:
    logger: Logger | None = None
    settings, failed = config["logger"], True
    if settings["name"] == "csv" and folder.leader:
        logger = CSVLogger(folder.path, name="", version="")
    elif settings["name"] == "wandb" and folder.leader:
        import wandb

        options = {key: settings[key] for key in ("project", "entity", "group", "tags")}
        options |= {"mode": "offline"} if settings["offline"] else {}
        # Console capture would upload messages that quote cells of the log.
        logger = WandbLogger(save_dir=folder.path, settings=wandb.Settings(console="off"), **options)
    try:
        if logger:
            rank_zero_only.rank = 0  # type: ignore[attr-defined]  # whatever the scheduler's variables say
            logger.log_hyperparams(dict(flatten(config)))  # a sweep locks bare keys such as `encoder`
        yield logger
        failed = False
    finally:
        if isinstance(logger, WandbLogger):  # Lightning leaves the run open, so a multirun's next job would join it
            wandb.finish(exit_code=int(failed))


def log_results(logger: Logger | None, config: Config, summary: Config, model: Path, figures: Config) -> None:
    if logger is None:
        return
    results = {key: summary.get(key) for key in _RESULTS}
    metrics = {key.replace(".", "/"): value for key, value in flatten(results) if isinstance(value, int | float)}
    logger.log_metrics(metrics, step=summary["steps"] or 0)
    logger.save()
    if isinstance(logger, WandbLogger):
        import wandb

        logger.experiment.log({f"figures/{name}": wandb.Image(_pixels(figure)) for name, figure in figures.items()})
        if not _offline(config):
            logger.experiment.log_artifact(model, name=f"model-{logger.experiment.id}", type="model")


def _pixels(figure: Any) -> np.ndarray:
    """The client recognizes a figure by its class's module, so it does not know the report's."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def _offline(config: Config) -> bool:
    return config["offline"] or os.environ.get("WANDB_MODE") in ("offline", "dryrun", "disabled")


def _has_key() -> bool:
    """Looks where the client does, without starting it: it would prompt, or call its server."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    own_server = urlparse(os.environ.get("WANDB_BASE_URL", "")).netloc
    for file in [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, netrc.NetrcParseError):  # given its path, netrc does not insist on mode 600
            hosts = netrc.netrc(Path(file).expanduser()).hosts
            if any(host == own_server or "wandb" in host or entry[0] == "user" for host, entry in hosts.items()):
                return True
    return False
