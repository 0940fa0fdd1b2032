"""Who starts a run's ranks: torchrun, srun, Lightning (`ddp`), or this module (`ddp_spawn`)."""

import os
import socket
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from wtyd.errors import WtydError
from wtyd.parts import Config
from wtyd.predict.fitted import Fitted
from wtyd.saving import model_file
from wtyd.training.ranks import signals


def local_ranks(trainer: Config) -> int:
    return len(trainer["devices"]) if isinstance(trainer["devices"], list) else trainer["devices"]


def started_by_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def started_by_srun(trainer: Config) -> bool:
    """Whether SLURM's tasks are this run's ranks. A batch script sees a count of tasks too, but runs once."""
    env, devices = os.environ, local_ranks(trainer)
    in_script = env.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in env
    tasks = int(env.get("SLURM_STEP_NUM_TASKS", env.get("SLURM_NTASKS", 1)))
    if trainer["strategy"] == "auto" or tasks == 1 or in_script or started_by_torchrun():
        return False
    if tasks != devices * trainer["num_nodes"] or env.get("SLURM_NTASKS_PER_NODE") != str(devices):
        raise WtydError(
            f"SLURM's {tasks} tasks do not match trainer.devices={devices} on each of {trainer['num_nodes']} nodes. "
            f"Start with srun --nodes={trainer['num_nodes']} --ntasks-per-node={devices}."
        )
    return True


def is_leader(trainer: Config) -> bool:
    """Whether this process is rank zero, as far as can be told before the ranks have met."""
    names = ("SLURM_PROCID",) if started_by_srun(trainer) else ("RANK", "LOCAL_RANK", "NODE_RANK")
    return trainer["strategy"] == "auto" or all(os.environ.get(name, "0") == "0" for name in names)


def on_every_rank(run: Callable[..., Fitted], trainer: Config, *arguments: Any) -> Fitted:
    """`run(*arguments)` here, or under `ddp_spawn` in a new process for each device."""
    if trainer["strategy"] != "ddp_spawn" or started_by_torchrun() or started_by_srun(trainer):
        return run(*arguments)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = os.environ.get("MASTER_PORT", str(probe.getsockname()[1]))
    with tempfile.TemporaryDirectory() as folder:
        given = (run, arguments, port, Path(folder))
        spawned = torch.multiprocessing.start_processes(_rank, given, local_ranks(trainer), join=False)
        processes = list(spawned.processes)
        signals.stop_with_us(lambda: processes)
        try:
            while not spawned.join():
                pass
        except Exception as error:
            if refusal := next(Path(folder).glob("*.refusal"), None):
                raise WtydError(refusal.read_text("utf-8")) from None
            if getattr(error, "exit_code", None) in (143, -15):  # one rank was told to stop
                raise SystemExit(143) from None
            raise
        finally:
            signals.stop_ranks()
        fitted = model_file.load(folder, trust=True)
    if trainer["accelerator"] == "cuda":
        return fitted.to(torch.device("cuda", trainer["devices"][0] if isinstance(trainer["devices"], list) else 0))
    return fitted


def _rank(rank: int, run: Callable[..., Fitted], arguments: tuple[Any, ...], port: str, folder: Path) -> None:
    os.environ |= {"LOCAL_RANK": str(rank), "MASTER_PORT": port}
    try:
        with signals.stoppable():
            fitted = run(*arguments)
    except WtydError as error:
        (folder / str(rank)).write_text(str(error), "utf-8")
        (folder / str(rank)).replace(folder / f"{rank}.refusal")
        raise
    if not rank:
        model_file.save(fitted, folder / "model.safetensors")
