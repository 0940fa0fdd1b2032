"""Signals, SLURM, and the paths and terminals of other platforms."""

import io
import os
import signal
import subprocess
import sys
from datetime import timedelta

import pytest
from examples import UNFINISHED, summary_of, train
from lightning.pytorch import Callback

import wtyd
from wtyd.cli import main
from wtyd.training.config import compose, preflight
from wtyd.training.ranks import cluster
from wtyd.training.run import tracking

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
SHORT = (*UNFINISHED, "checkpoint_every=4", "renewal=exponential")


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    wtyd.simulate(80, length="2y").to_csv(path := tmp_path_factory.mktemp("log") / "orders.csv", index=False)
    return path


@pytest.fixture(scope="module")
def unbroken(log):
    return train(log, log.parent / "unbroken", *SHORT)


class Signal(Callback):
    """Sends `number`, if any, after the sixth step."""

    number = None

    def on_train_batch_end(self, trainer, *_):
        if Signal.number and trainer.global_step == 6:
            signal.raise_signal(Signal.number)


SIGNALLING = "+trainer.callbacks=[{_target_:signalling.Signal}]"


@pytest.fixture(autouse=True)
def signalling(monkeypatch):
    monkeypatch.setitem(sys.modules, "signalling", type(sys)("signalling"))
    sys.modules["signalling"].Signal = Signal
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize(
    ("stage", "number"),
    [
        ("wtyd.training.run.stages.Prepared.from_base", signal.SIGTERM),
        ("wtyd.training.algorithm.Synthetic.log_q", signal.SIGTERM),
        ("gradient steps", signal.SIGTERM),
        ("gradient steps", signal.SIGINT),
        ("wtyd.training.run.stages.refine", signal.SIGTERM),
        ("wtyd.training.run.results.summarize", signal.SIGTERM),
    ],
)
def test_a_signal_at_any_stage_stops_the_run_and_it_resumes(stage, number, log, unbroken, tmp_path, capsys):
    handlers = [signal.getsignal(each) for each in (signal.SIGTERM, signal.SIGINT)]
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
        if stage == "gradient steps":
            patch.setattr(Signal, "number", number)
        else:
            patch.setattr(stage, lambda *_: signal.raise_signal(number))
        train(log, tmp_path, *SHORT, SIGNALLING)
    assert stop.value.code == 128 + number
    assert handlers == [signal.getsignal(each) for each in (signal.SIGTERM, signal.SIGINT)]
    assert not [*tmp_path.glob("summary.json"), *tmp_path.glob("*partial*")]

    assert train(log, tmp_path, *SHORT)["parameters"] == pytest.approx(unbroken["parameters"], rel=1e-12)
    assert ("Resuming" in capsys.readouterr().err) == (not stage.endswith((".from_base", ".log_q")))


def test_a_process_that_cannot_run_its_handler_is_ended_all_the_same():
    stuck = """
import os, signal, threading
from wtyd.training.ranks import signals
signals.GRACE = 0.01
with signals.stoppable():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGTERM)).start()
    threading.Event().wait()
"""
    assert subprocess.run([sys.executable, "-c", stuck], timeout=60).returncode == 143


def test_ctrl_c_in_python_is_a_keyboard_interrupt(log, monkeypatch):
    monkeypatch.setattr(Signal, "number", signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        wtyd.fit(log, *SHORT, SIGNALLING)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_one_process_under_slurm_is_requeued_and_ignores_other_jobs_checkpoints(log, unbroken, tmp_path, monkeypatch):
    slurm = {"NTASKS": "4", "PROCID": "2", "JOB_ID": "77", "JOB_NAME": "job"}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another job's")
    assert train(log, tmp_path, *SHORT)["parameters"] == unbroken["parameters"]
    assert "train/bound" in (tmp_path / "metrics.csv").read_text()
    assert wtyd.fit(log, *SHORT).parameters == unbroken["parameters"]

    monkeypatch.setenv("SLURM_PROCID", "0")
    monkeypatch.setattr(Signal, "number", signal.SIGUSR1)
    monkeypatch.setattr(subprocess, "call", (calls := []).append)
    train(log, tmp_path, *SHORT, SIGNALLING)
    assert calls == [["scontrol", "requeue", "77"]]
    assert [file.name for file in tmp_path.rglob("*.ckpt")] == ["hpc_ckpt_1.ckpt"]


def test_slurms_tasks_are_ranks_only_when_srun_started_one_for_each_device(monkeypatch):
    trainer = {"strategy": "ddp", "devices": 2, "num_nodes": 2}
    monkeypatch.setattr(os, "environ", {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "ENVIRONMENT": "BATCH"})
    assert not cluster.started_by_srun(trainer)
    os.environ |= {"SLURM_STEP_ID": "0", "SLURM_PROCID": "3"}
    with pytest.raises(wtyd.WtydError, match="srun --nodes=2 --ntasks-per-node=2"):
        cluster.started_by_srun(trainer)
    os.environ["SLURM_NTASKS_PER_NODE"] = "2"
    assert cluster.started_by_srun(trainer)
    assert cluster.environment(trainer).global_rank() == 3


def test_any_folder_name_serves_on_any_terminal(log, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252"))
    out = tmp_path / "été [東京] (2)"
    main(["train", str(log), f"out={out}", "report=false", *SHORT, "'data.covariates=[first_amount]'"])  # as by cmd.exe
    assert summary_of(out)["model"]["prior"] == "loglinear"
    assert "été [\\u6771\\u4eac] (2)" in printed.getvalue().decode("cp1252")


@pytest.mark.parametrize("name", [".netrc", "_netrc"])
def test_wandbs_login_is_found_where_it_is_written(name, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path)})
    with pytest.raises(wtyd.WtydError, match="API key"):
        tracking.check_logger({"name": "wandb", "offline": False})
    (tmp_path / name).write_text("machine api.wandb.ai login user password made-up")
    (tmp_path / name).chmod(0o644)
    tracking.check_logger({"name": "wandb", "offline": False})


def test_half_precision_is_refused_on_a_cpu(log):
    with pytest.raises(wtyd.WtydError, match="bf16-mixed"):
        wtyd.fit(log, "trainer.precision=16-mixed")


@pytest.mark.parametrize(
    "shell",
    [
        {"JOB_NAME": "analysis"},  # salloc
        {"JOB_NAME": "analysis", "STEP_ID": "4294967290", "PROCID": "0", "NODEID": "0"},  # its interactive step
        {"JOB_NAME": "bash", "STEP_ID": "0", "STEP_NUM_TASKS": "2", "PROCID": "0", "NODEID": "0"},  # srun --pty bash
        {"JOB_NAME": "interactive", "STEP_ID": "0", "STEP_NUM_TASKS": "2", "PROCID": "0", "NODEID": "0"},
    ],
)
def test_from_a_shell_in_an_allocation_lightning_starts_the_ranks(shell, monkeypatch):
    for name, value in (shell | {"JOB_ID": "77", "NTASKS": "2", "NTASKS_PER_NODE": "2"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    trainer = {"strategy": "ddp", "devices": 2, "num_nodes": 1}
    assert not cluster.environment(trainer).creates_processes_externally
    monkeypatch.setattr(cluster, "_is_a_slurm_task", lambda: True)  # but an srun from that shell has started them
    assert cluster.environment(trainer).creates_processes_externally == ("STEP_NUM_TASKS" in shell)


def test_torchruns_processes_must_be_the_ranks_of_one_run(log, tmp_path, monkeypatch):
    for name, value in {"TORCHELASTIC_RUN_ID": "none", "WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit, match=r"trainer=ddp .* trainer.devices=4 trainer.num_nodes=2"):
        train(log, tmp_path / "run", *SHORT)
    assert not (tmp_path / "run").exists()


def test_the_ranks_take_a_timeout_and_gloo_where_there_is_no_nccl(monkeypatch):
    trainer = preflight.checked(compose(["trainer=ddp", "trainer.accelerator=cpu", "trainer.timeout=2h"]))["trainer"]
    for has_nccl, backend in ((False, "gloo"), (True, None)):
        monkeypatch.setattr("torch.distributed.is_nccl_available", lambda has_nccl=has_nccl: has_nccl)
        assert cluster.group_options(trainer) == {"timeout": timedelta(hours=2), "process_group_backend": backend}
