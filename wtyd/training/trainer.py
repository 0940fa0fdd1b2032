"""The gradient steps: Lightning's Trainer, set up from the config."""

import signal
import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.utils import instantiate
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only

from wtyd.data.batches import Source
from wtyd.data.datamodule import HistoryDataModule
from wtyd.data.validation import split, with_shorter_windows
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.parallel import ProcessGroup, one_thread
from wtyd.parts import Config
from wtyd.training.algorithm import VariationalEM
from wtyd.training.callbacks import BestWeights, LatestCheckpoint
from wtyd.training.config.composition import GROUP_SETTINGS, TRAINER_OBJECTS
from wtyd.training.quiet import contained
from wtyd.training.ranks import cluster, signals


def train(
    network: AmortizedModel,
    source: Source,
    config: Config,
    callbacks: Sequence[Callback] = (),
    logger: Logger | None = None,
    checkpoint: Path | None = None,
    hyperparameters: Config | None = None,
) -> tuple[dict[str, Any], ProcessGroup]:
    """Train `network` in place, from `checkpoint` if that exists. Any checkpoint also holds the `hyperparameters`.

    Returns the fields of a `FitRecord` that say how it went, and the ranks that met.
    """
    rng, stopping = np.random.default_rng(config["seed"]), config["early_stopping"]
    training, validation = source.first, None
    if stopping["enabled"]:
        training, validation = split(training, stopping["fraction"], stopping["max_customers"], rng)
    variational = config["posterior"] == "variational"
    if validation is not None and variational and not network.objective.guess:
        training = with_shorter_windows(training, len(validation))
    data = HistoryDataModule(
        replace(source, first=training), config["batch_size"], config["seed"], config["workers"], validation
    )
    module = VariationalEM(network, config, rng)
    if hyperparameters:
        module.save_hyperparameters(dict(hyperparameters), logger=False)

    best = BestWeights(
        "validation/variational_log_predictive" if variational else "validation/log_predictive", stopping
    )
    hooks = [Undisturbed(), *([] if validation is None else [best]), *callbacks]
    if checkpoint and config["checkpoint_every"]:
        hooks.append(LatestCheckpoint(checkpoint, config["checkpoint_every"]))
    with contained(), one_thread() as cores, signals.interruptible():
        trainer = _trainer(config, hooks, logger, checkpoint.parent if checkpoint else Path(), validation is not None)
        resumed = checkpoint if checkpoint and checkpoint.is_file() else None
        trainer.fit(module, datamodule=data, ckpt_path=resumed, weights_only=True)
    if best.best["weights"]:
        module.load_state_dict(best.best["weights"])

    device = trainer.strategy.root_device
    network.to(device).eval()  # Lightning has moved it back to the CPU
    processes = ProcessGroup(trainer.global_rank, trainer.world_size, str(device), max(cores // trainer.num_devices, 1))
    return module.training_record(training, validation) | {"best_step": best.best["step"]}, processes


def _trainer(config: Config, hooks: list[Callback], logger: Logger | None, out: Path, validating: bool) -> Trainer:
    options = {key: value for key, value in config["trainer"].items() if key not in GROUP_SETTINGS}
    given = {name: _objects(name, options.pop(name, None)) for name in TRAINER_OBJECTS}
    if options["strategy"] == "auto":
        rank_zero_only.rank = 0  # type: ignore[attr-defined]  # whatever the scheduler's variables say
    else:
        options["strategy"] = DDPStrategy(**cluster.group_options(config["trainer"]))  # its ranks have started and met
    given["plugins"].append(cluster.environment(config["trainer"]))
    defaults: dict[str, Any] = {
        "max_epochs": -1,
        "log_every_n_steps": config["log_every"],
        "val_check_interval": config["early_stopping"]["every"] or config["log_every"],
        "check_val_every_n_epoch": None,
        "limit_val_batches": None if validating else 0,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    # A folder of its own: under SLURM, Lightning resumes from any hpc_ckpt file that it finds in its root.
    options["default_root_dir"] = Path(options.get("default_root_dir") or out, "lightning")
    return Trainer(
        callbacks=[*given["callbacks"], *hooks],
        logger=[*filter(None, [logger]), *given["logger"]] or False,
        profiler=next(iter(given["profiler"]), None),
        plugins=given["plugins"],
        enable_checkpointing=any(isinstance(each, Checkpoint) for each in given["callbacks"]),
        enable_progress_bar=any(isinstance(each, ProgressBar) for each in given["callbacks"]),
        **(defaults | options),
    )


def _objects(name: str, given: Any) -> list[Any]:
    """One or several of Lightning's objects, each ready made or as a `_target_` with its arguments."""
    listed = given if isinstance(given, list) else [given] if given else []
    try:
        return [instantiate(each, _convert_="all") if isinstance(each, dict) else each for each in listed]
    except Exception as error:
        raise WtydError(f"Cannot make trainer.{name}: {error}. Check its _target_ and arguments.") from None


class Undisturbed(Callback):
    """Takes back two things that Lightning changes as it starts.

    Its handler for SIGTERM waits for the other ranks and then exits with 0, and it gives ranks more threads.
    """

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.set_num_threads(1)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)
        if trainer.received_sigterm:
            signal.raise_signal(signal.SIGTERM)
