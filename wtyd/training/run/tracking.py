"""Where a run's metrics go. Only settings and figures about the whole base are sent, never customers' rows."""

import configparser
import hashlib
import netrc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import numpy as np
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from wtyd.data.reader.filters import FILTERS
from wtyd.errors import WtydError
from wtyd.parts import Config
from wtyd.training.config.composition import flatten
from wtyd.training.config.preflight import log_settings
from wtyd.training.ranks.signals import in_wandb_sweep
from wtyd.training.run.folder import RunFolder

_RESULTS = ("log_likelihood", "inference_gap", "inference", "parameters", "holdout", "forecast", "timings")
_OFFLINE_MODES = ("offline", "dryrun", "disabled")


def check_logger(config: Config) -> None:
    if config["name"] == "wandb" and not _offline(config) and not _has_key():
        raise WtydError(
            "logger=wandb needs an API key. Run `wandb login`, set WANDB_API_KEY, or add logger.offline=true."
        )


@contextmanager
def open_logger(config: Config, folder: RunFolder, checkpoint: Path) -> Iterator[Logger | None]:
    """For rank zero. A run that resumes from `checkpoint` goes on in the W&B run that wrote it."""
    rank_zero_only.rank = 0  # type: ignore[attr-defined]  # whatever the scheduler's variables say
    if config["logger"]["name"] != "wandb":
        logger = CSVLogger(folder.work, name="", version="") if config["logger"]["name"] == "csv" else None
        if logger:
            logger.log_hyperparams(dict(flatten(config)))
        yield logger
        return

    import wandb

    id_file, status = checkpoint.with_suffix(".run"), 1
    earlier = id_file.read_text().strip() if checkpoint.exists() and id_file.exists() else None
    tracker = _wandb_logger(config, folder, os.environ.get("WANDB_RUN_ID") or earlier or None)
    try:
        tracker.log_hyperparams(dict(flatten(_without_filter_values(config))))  # a sweep locks bare keys: `encoder`
        id_file.write_text(str(tracker.experiment.id))
        yield tracker
        status = 0
    except (SystemExit, KeyboardInterrupt):
        status = 0 if in_wandb_sweep() else 1  # a run that its sweep has pruned did not fail
        raise
    finally:
        wandb.finish(exit_code=status)  # Lightning leaves the run open, so a multirun's next job would join it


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


def _wandb_logger(config: Config, folder: RunFolder, run_id: str | None) -> WandbLogger:
    """What `logger` leaves unset comes from the client's own variables and files."""
    import wandb

    given = config["logger"]
    tags = [*os.environ.get("WANDB_TAGS", "").split(","), *(given["tags"] or ())]
    # Console capture would upload messages that quote cells of the log, and the metadata holds the command line.
    has_secrets = any(config["data"].get(name) for name in (*FILTERS, "query")) or "://" in " ".join(sys.argv)
    return WandbLogger(
        save_dir=folder.path,
        id=run_id,
        project=given["project"] or _client_setting("project") or "wtyd",
        entity=given["entity"],
        group=given["group"],
        tags=list(dict.fromkeys(filter(None, tags))) or None,
        mode="offline" if given["offline"] else _client_setting("mode"),
        resume=os.environ.get("WANDB_RESUME", "allow"),
        settings=wandb.Settings(console="off", x_disable_meta=has_secrets),
    )


def _without_filter_values(config: Config) -> Config:
    """data.keep, data.drop and data.query may list customers. Columns and a digest are enough to tell runs apart."""
    settings = log_settings(config)
    columns = {name: [column for column, _ in getattr(settings, name)] or None for name in FILTERS}
    query = settings.query and f"sha256/{hashlib.sha256(ascii(settings.query).encode()).hexdigest()[:12]}"
    return {**config, "data": {**config["data"], **columns, "query": query}}


def _pixels(figure: Any) -> np.ndarray:
    """The client recognizes a figure by its class's module, so it does not know the report's."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def _offline(config: Config) -> bool:
    return config["offline"] or _client_setting("mode") in _OFFLINE_MODES


def _client_setting(name: str) -> str | None:
    """From the environment, else the working folder's settings file, which `wandb offline` writes, else the user's."""
    if value := os.environ.get(f"WANDB_{name.upper()}"):
        return value
    root = Path(os.environ.get("WANDB_DIR") or ".")
    users = Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()
    parser = configparser.ConfigParser(interpolation=None)
    for folder in (users, root / (".wandb" if (root / ".wandb").exists() else "wandb")):
        with suppress(configparser.Error, UnicodeError):  # the client passes over a broken file too
            parser.read(folder / "settings")
    return parser.get("default", name, fallback=None)


def _has_key() -> bool:
    """Looks where the client does, without starting it: it would prompt, or call its server."""
    if _client_setting("api_key") or _client_setting("identity_token_file"):
        return True
    own_server = urlparse(_client_setting("base_url") or "").netloc
    for file in [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, netrc.NetrcParseError):  # given its path, netrc does not insist on mode 600
            hosts = netrc.netrc(Path(file).expanduser()).hosts
            if any(host == own_server or "wandb" in host or entry[0] == "user" for host, entry in hosts.items()):
                return True
    return False
