"""Who starts a run's ranks: torchrun, srun, or Lightning's launchers (`ddp` and `ddp_spawn`).

The launchers are given the whole run, and not just `Trainer.fit`: the ranks also share the stages after it.
"""

import multiprocessing
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning.fabric.accelerators import CPUAccelerator, CUDAAccelerator
from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.fabric.strategies import DDPStrategy

from wtyd.durations import to_days
from wtyd.errors import WtydError
from wtyd.parts import Config
from wtyd.predict.fitted import Fitted
from wtyd.saving import model_file
from wtyd.scratch import scratch_folder
from wtyd.training.quiet import contained
from wtyd.training.ranks import signals

READING_TIMEOUT = timedelta(days=7)  # the others wait for rank zero to read the log, however long it is
_UNGUARDED = 78  # the exit status of a spawned process whose script has called `wtyd.fit` again


class LeaderRefused(WtydError):
    """Rank zero's refusal, as the other ranks raise it."""


def local_ranks(trainer: Config) -> int:
    return len(trainer["devices"]) if isinstance(trainer["devices"], list) else trainer["devices"]


def started_by_srun(trainer: Config) -> bool:
    """Whether SLURM's tasks are this run's ranks. A batch script and a shell see a count of tasks too, but run once."""
    env, devices = os.environ, local_ranks(trainer)
    tasks = int(env.get("SLURM_STEP_NUM_TASKS", env.get("SLURM_NTASKS", 1)))
    if trainer["strategy"] == "auto" or tasks == 1 or TorchElasticEnvironment.detect():
        return False
    # Lightning's detection exempts the jobs named `bash` and `interactive`, even for an srun from inside them.
    with contained():
        if not (SLURMEnvironment.detect() or _is_a_slurm_task()):
            return False
    in_script = env.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in env
    in_shell = "SLURM_PROCID" not in env or env.get("SLURM_STEP_ID") == str(2**32 - 6)  # salloc's interactive step
    if in_script or in_shell:
        return False
    if tasks != devices * trainer["num_nodes"] or env.get("SLURM_NTASKS_PER_NODE") != str(devices):
        raise WtydError(
            f"SLURM's {tasks} tasks do not match trainer.devices={devices} on each of {trainer['num_nodes']} nodes. "
            f"Start with srun --nodes={trainer['num_nodes']} --ntasks-per-node={devices}."
        )
    return True


def check_torchrun(trainer: Config) -> None:
    """Refuse settings that do not match the processes which torchrun started."""
    if not TorchElasticEnvironment.detect():
        return
    size = int(os.environ.get("WORLD_SIZE", 1))
    devices = int(os.environ.get("LOCAL_WORLD_SIZE", size))
    if size != local_ranks(trainer) * trainer["num_nodes"]:
        on_cpu = " trainer.accelerator=cpu" if trainer["accelerator"] == "cpu" else ""
        raise WtydError(
            f"torchrun started {size} processes, which the settings do not make the ranks of one run. "
            f"Set trainer=ddp{on_cpu} trainer.devices={devices} trainer.num_nodes={size // devices}."
        )


def environment(trainer: Config) -> ClusterEnvironment:
    if started_by_srun(trainer):
        # Lightning requeues only during `Trainer.fit`, and from a checkpoint of its own. See `signals.stoppable`.
        return SLURMEnvironment(auto_requeue=False)
    if trainer["strategy"] != "auto" and TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    return LightningEnvironment()


def group_options(trainer: Config) -> dict[str, Any]:
    """The arguments of Lightning's DDP strategies that say how the ranks talk."""
    backend = trainer.get("process_group_backend")
    if backend is None and not dist.is_nccl_available():  # as on Windows
        backend = "gloo"
    return {
        "process_group_backend": backend,
        "timeout": timedelta(days=to_days(trainer.get("timeout", "30min"), "trainer.timeout")),
    }


def is_leader(trainer: Config) -> bool:
    """Whether this process is rank zero. For use inside `on_every_rank`."""
    return trainer["strategy"] == "auto" or dist.get_rank() == 0


def from_leader(trainer: Config, value: Any = None) -> Any:
    """Every rank calls this, and gets rank zero's `value`."""
    if trainer["strategy"] == "auto":
        return value
    shared = [value]
    dist.broadcast_object_list(shared, 0, dist.new_group(timeout=READING_TIMEOUT))
    if isinstance(shared[0], LeaderRefused) and not is_leader(trainer):
        raise shared[0]
    return shared[0]


@contextmanager
def refusing_for_all(trainer: Config) -> Iterator[None]:
    """For rank zero's work while the others wait in `from_leader`. They hear of a refusal there."""
    try:
        yield
    except WtydError as error:
        from_leader(trainer, LeaderRefused(str(error)))
        raise


def end_if_unguarded() -> None:
    """A spawned process imports the user's script. Without a `__main__` guard that would start the whole fit again."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        os._exit(_UNGUARDED)


def on_every_rank(run: Callable[..., Fitted], trainer: Config, *arguments: Any) -> Fitted:
    """`run(*arguments)` in one process for each device, once they have all met."""
    if trainer["strategy"] == "auto":
        return run(*arguments)
    with contained():
        spawning = trainer["strategy"] == "ddp_spawn" and isinstance(environment(trainer), LightningEnvironment)
        strategy = _strategy(trainer, spawning)
        if spawning:
            return _spawned(strategy, run, arguments).to(strategy.parallel_devices[0])  # type: ignore[index]
        launcher: Any = strategy.launcher
        signals.stop_with_us(lambda: launcher.procs)
        try:
            return launcher.launch(_joined, strategy, torch.get_num_threads(), run, arguments)
        except LeaderRefused:
            if strategy.local_rank:  # once on each machine is enough
                raise SystemExit(1) from None
            raise


def _strategy(trainer: Config, spawning: bool) -> DDPStrategy:
    """Made without `Fabric`, which refuses to spawn from a notebook. Our ranks need nothing from the notebook."""
    accelerator = CPUAccelerator() if trainer["accelerator"] == "cpu" else CUDAAccelerator()
    strategy = DDPStrategy(
        accelerator,
        accelerator.get_parallel_devices(accelerator.parse_devices(trainer["devices"])),  # type: ignore[arg-type]
        environment(trainer),
        start_method="spawn" if spawning else "popen",
        **group_options(trainer),
    )
    strategy.num_nodes = trainer["num_nodes"]
    strategy._configure_launcher()
    return strategy


def _joined(strategy: DDPStrategy, threads: int, run: Callable[..., Fitted], arguments: tuple[Any, ...]) -> Fitted:
    torch.set_num_threads(threads)  # the launcher has shared them out, which the run does by itself
    strategy.setup_environment()
    return run(*arguments)


def _spawned(strategy: DDPStrategy, run: Callable[..., Fitted], arguments: tuple[Any, ...]) -> Fitted:
    """The arguments and the model go through files: the launcher's pipes hang once they are full."""
    launcher: Any = strategy.launcher
    others = multiprocessing.active_children()
    signals.stop_with_us(lambda: [each for each in multiprocessing.active_children() if each not in others])
    with scratch_folder() as folder:
        (folder / "call").write_bytes(pickle.dumps((torch.get_num_threads(), run, arguments)))
        try:
            launcher.launch(_rank, strategy, folder)
        except Exception as error:
            status = getattr(error, "exit_code", None)
            if refusal := next(folder.glob("*.refusal"), None):
                raise WtydError(refusal.read_text("utf-8")) from None
            if status == _UNGUARDED:
                raise WtydError(
                    "trainer=ddp_spawn imports your script in each new process, and the script then fits again. "
                    'Put its work under `if __name__ == "__main__":`.'
                ) from None
            if status in (143, -15):  # one rank was told to stop
                raise SystemExit(143) from None
            raise
        finally:
            signals.stop_ranks()
            signals.stop_with_us(list)
        return model_file.load(folder, trust=True)


def _rank(strategy: DDPStrategy, folder: Path) -> None:
    own = folder / str(strategy.local_rank)
    try:
        with signals.stoppable(), contained():
            fitted = _joined(strategy, *pickle.loads((folder / "call").read_bytes()))
        if not strategy.local_rank:
            model_file.save(fitted, folder / "model.safetensors")
    except WtydError as error:
        own.write_text(str(error), "utf-8")
        own.replace(own.with_suffix(".refusal"))
        raise


def _is_a_slurm_task() -> bool:
    """Whether srun started this very process, and not a shell in which it was then typed."""
    with suppress(OSError):
        return Path(f"/proc/{os.getppid()}/comm").read_text().startswith("slurmstepd")
    return False
