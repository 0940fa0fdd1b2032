"""Several processes, and killed ones. Ranks talk over gloo on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time

import pandas as pd
import pytest
from examples import CUTOFF, QUICK, ROOT, UNFINISHED, run, summary_of, train, train_command
from safetensors import safe_open

import wtyd
from wtyd.heads.neural.training import HeadTraining
from wtyd.scratch import scratch_folder

SETTINGS = (f"data.cutoff={CUTOFF}", "trainer.max_steps=30", "compilation.steps=5", "log_every=10", "batch_size=65")
SETTINGS += ("early_stopping.min_steps=0", "checkpoint_every=7", "encoder=gru", "newton.enabled=false")
TWO = ("trainer.accelerator=cpu", "trainer.devices=2")
LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}
needs_two_cores = pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="two ranks need two cores")


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """One row group, so fewer than there are ranks."""
    path = tmp_path_factory.mktemp("log") / "orders.parquet"
    wtyd.simulate(501, length="3y").to_parquet(path)
    return path


@pytest.fixture(scope="module")
def alone(log):
    train(log, log.parent / "alone", *SETTINGS)
    return log.parent / "alone"


def assert_same_run(found, expected, tolerance):
    ours, theirs = summary_of(found), summary_of(expected)
    assert ours["holdout"].pop("verdict") == theirs["holdout"].pop("verdict")
    for key in ("parameters", "holdout"):
        assert ours[key] == pytest.approx(theirs[key], rel=tolerance)
    assert ours["inference_gap"] == pytest.approx(theirs["inference_gap"], rel=10 * tolerance)
    assert (ours["steps"], ours["best_step"]) == (theirs["steps"], theirs["best_step"])
    columns = ["customer_id", "p_alive", "expected_purchases", "log_likelihood"]
    tables = [pd.read_parquet(out / "customers.parquet", columns=columns) for out in (found, expected)]
    pd.testing.assert_frame_equal(*tables, rtol=10 * tolerance, atol=tolerance)
    curves = [
        pd.read_csv(out / "metrics.csv")[["step", "compilation/log_q", "train/bound", "validation/log_predictive"]]
        for out in (found, expected)
    ]
    pd.testing.assert_frame_equal(*curves, rtol=tolerance)
    assert sorted(file.name for file in found.iterdir()) == sorted(file.name for file in expected.iterdir())


@needs_two_cores
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_ranks_agree_with_one(log, alone, tmp_path, strategy):
    done = run(train_command(log, tmp_path, *SETTINGS, f"trainer={strategy}", *TWO), env=LOOPBACK)
    assert_same_run(tmp_path, alone, 1e-3)
    assert done.stdout.count("The results are in") == 1


@needs_two_cores
def test_two_ranks_teach_a_neural_head_as_one_does(log, tmp_path):
    words = (f"data.cutoff={CUTOFF}", *QUICK, "renewal=exponential", "head=neural", "head.steps=40")
    run(train_command(log, tmp_path / "two", *words, "trainer=ddp", *TWO), env=LOOPBACK)
    train(log, tmp_path / "one", *words)
    two, one = (pd.read_parquet(tmp_path / name / "customers.parquet")["expected_purchases"] for name in ("two", "one"))
    pd.testing.assert_series_equal(two, one, rtol=0.01, atol=1e-4)


def test_a_run_that_dies_while_it_teaches_a_head_resumes_the_lesson(log, tmp_path, monkeypatch):
    words = (f"data.cutoff={CUTOFF}", *QUICK, "renewal=exponential", "head=neural", "head.steps=30", "head.every=10")
    steps, training_step = [], HeadTraining.training_step

    def dying_once(module, *batch):
        steps.append(module.global_step)
        if len(steps) == 25:
            raise MemoryError
        return training_step(module, *batch)

    monkeypatch.setattr(HeadTraining, "training_step", dying_once)
    with pytest.raises(MemoryError):
        train(log, tmp_path / "broken", *words)
    resumed = train(log, tmp_path / "broken", *words)
    assert steps[25:] == list(range(20, 30))
    assert resumed["holdout"]["rmse"] == pytest.approx(
        train(log, tmp_path / "whole", *words)["holdout"]["rmse"], rel=1e-6
    )


def test_two_torchrun_nodes_reach_the_optimum_of_one_process(log, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = (*SETTINGS, "newton.enabled=true", "data.covariates=[first_amount]", "cold_start.fraction=0.1")
    words = train_command(log, tmp_path / "two", *settings, "trainer=ddp", TWO[0], "trainer.num_nodes=2")[1:]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--master-addr=127.0.0.1"]
    nodes = [
        subprocess.Popen([*launcher, f"--master-port={port}", f"--node-rank={node}", *words], env=LOOPBACK)
        for node in range(2)
    ]
    try:
        train(log, tmp_path / "one", *settings)
        assert [node.wait(200) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    assert_same_run(tmp_path / "two", tmp_path / "one", 5e-3)


@needs_two_cores
def test_a_step_that_fails_on_one_rank_is_skipped_by_both_and_sigterm_stops_both(log, tmp_path):
    (tmp_path / "flaky.py").write_text("""
import os, signal, threading
from dataclasses import replace
from wtyd.inference import Collapsed

def stuck(*_):  # rank one is far behind in scoring, when rank zero is told to stop
    if torch.distributed.get_rank() == 0:
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGTERM)).start()
        torch.distributed.barrier()
    threading.Event().wait()

import torch, wtyd.training.run.results
wtyd.training.run.results.summarize = stuck

class Flaky(Collapsed):
    calls = 0

    def terms(self, encoded, noise):
        terms, self.calls = super().terms(encoded, noise), self.calls + 1
        fails = self.calls == 3 and os.environ.get("LOCAL_RANK") == "1"
        return replace(terms, loss=terms.loss + (float("inf") if fails else 0))
""")
    words = (*SETTINGS, "objective._target_=flaky.Flaky", "trainer=ddp", *TWO, "workers=1")
    paths = {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    # The ranks share its output, so this returns only when both have gone.
    done = subprocess.run(
        train_command(log, tmp_path / "run", *words), env=LOOPBACK | paths, capture_output=True, timeout=200
    )
    assert done.returncode == 143, done.stderr[-3000:]
    assert b"Traceback" not in done.stderr
    with safe_open(tmp_path / "run" / "model.safetensors", "pt") as model:
        assert json.loads(model.metadata()["record"])["skipped_steps"] == 1


def test_a_killed_run_resumes_and_ends_where_an_unbroken_one_does(log, alone, tmp_path, capsys):
    process = subprocess.Popen(train_command(log, tmp_path, *SETTINGS), stderr=subprocess.DEVNULL)
    while process.poll() is None and not list(tmp_path.glob("*.ckpt")):
        time.sleep(0.01)
    process.send_signal(signal.SIGKILL)
    process.wait()
    assert not (tmp_path / "summary.json").exists()

    train(log, tmp_path, *SETTINGS)
    printed = capsys.readouterr().err
    assert "Resuming" in printed
    assert "store is reused" in printed
    assert_same_run(tmp_path, alone, 1e-12)


def test_a_run_that_dies_while_scoring_resumes_too_but_not_with_other_settings(
    log, alone, tmp_path, monkeypatch, capsys
):
    def die(*_, **__):
        raise MemoryError

    for words in (("seed=1",), ()):
        with monkeypatch.context() as patch, pytest.raises(MemoryError):
            patch.setattr("wtyd.evaluation.assessment.answer_table", die)
            train(log, tmp_path, *SETTINGS, *words)
    assert "Resuming" not in capsys.readouterr().err
    assert not (tmp_path / "customers.parquet").exists()
    train(log, tmp_path, *SETTINGS)
    assert "Resuming" in capsys.readouterr().err
    assert_same_run(tmp_path, alone, 1e-12)


def test_a_script_without_a_main_guard_is_told_so_and_a_fit_changes_no_global_state(log, tmp_path):
    (tmp_path / "script.py").write_text(f"""
import os, sys
before = dict(os.environ)
import wtyd
if __name__ == "__main__":
    wtyd.fit({str(log)!r}, *{UNFINISHED!r})
    assert os.environ == before, set(os.environ.items()) ^ set(before.items())
    assert hasattr(sys.modules["scipy.signal"], "convolve")
wtyd.fit({str(log)!r}, "trainer=ddp_spawn", "trainer.accelerator=cpu")
""")
    bare = {name: value for name, value in LOOPBACK.items() if not name.startswith(("TORCH", "KMP"))}
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], env=bare | {"PYTHONPATH": str(ROOT)}, capture_output=True, timeout=200
    )
    assert done.stderr.splitlines()[-1].endswith(b'under `if __name__ == "__main__":`.'), done.stderr[-3000:]


def test_a_killed_process_leaves_its_scratch_folder_only_until_the_next_is_made(tmp_path, monkeypatch):
    killed = """
import os, signal
from wtyd.heads.neural.training import HeadTraining
from wtyd.scratch import scratch_folder
with scratch_folder() as folder:
    (folder / "histories").touch()
    os.kill(os.getpid(), signal.SIGKILL)
"""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with scratch_folder() as in_use:
        subprocess.run([sys.executable, "-c", killed], env=os.environ | {"TMPDIR": str(tmp_path)}, cwd=ROOT, timeout=60)
        assert list(tmp_path.rglob("histories"))
        with scratch_folder():
            assert in_use.exists() and not list(tmp_path.rglob("histories"))
    assert not list(tmp_path.iterdir())
