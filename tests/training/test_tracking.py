"""W&B through its real client, offline; sweeps; multiruns; the leaderboard."""

import json
import os
import signal
import struct
import subprocess
from unittest.mock import Mock, PropertyMock

import pytest
import wandb
import yaml
from click.testing import CliRunner
from examples import CUTOFF, ROOT, summary_of, train, train_command
from lightning.pytorch.loggers import WandbLogger
from wandb.cli import cli as wandb_cli
from wandb.proto.wandb_internal_pb2 import Record
from wandb.sdk.launch.sweeps.utils import create_sweep_command, create_sweep_command_args

import wtyd
from wtyd.cli import main
from wtyd.training.run import tracking
from wtyd.training.run.leaderboard import leaderboard

SHORT = (f"data.cutoff={CUTOFF}", "trainer.max_steps=6", "compilation.steps=3", "log_every=3", "newton.steps=3")
SHORT += ("parameter_intervals.method=none", "compilation.customers=500")


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "orders.csv"
    orders = wtyd.simulate(450, length="3y")
    orders.assign(customer_id="private" + orders.customer_id.astype(str)).to_csv(path, index=False)
    return path


@pytest.fixture
def offline(tmp_path, monkeypatch):
    """A client of this test's own, which reads its variables when the first run starts."""
    monkeypatch.chdir(tmp_path)
    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / "client"))
    yield
    wandb.teardown()


def sent(out):
    """The config and the metrics in a run's latest transaction log, which has LevelDB's framing.

    The config also has the run's project, its tags and its exit code, under `wandb`.
    """
    file = max(out.glob("wandb/offline-run-*/*.wandb"))
    data, at, payload, config, metrics = file.read_bytes(), 7, b"", {}, {}
    assert b"private" not in data
    while at + 7 <= len(data):
        if (room := -at % 32768) and room < 7:
            at += room
            continue
        length, kind = struct.unpack_from("<HB", data, at + 4)
        payload, at = payload + data[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):
            record, payload = Record.FromString(payload), b""
            if record.run.project:
                config.setdefault("wandb", {}).update(project=record.run.project, tags=list(record.run.tags))
            if record.HasField("exit"):
                config["wandb"]["exit_code"] = record.exit.exit_code
            for item in (*record.run.config.update, *record.config.update):
                config[item.key] = json.loads(item.value_json)
            for item in record.history.item:
                metrics.setdefault(item.key or item.nested_key[0], []).append(json.loads(item.value_json))
    return config, metrics


@pytest.mark.parametrize("name", ["bayes", "encoders", "heads", "models"])
def test_an_agents_command_line_logs_the_swept_metric(name, log, tmp_path, offline, monkeypatch):
    sweep = yaml.safe_load((ROOT / "sweeps" / f"{name}.yaml").read_text())
    chosen = {key: {"value": space.get("max") or space["values"][-1]} for key, space in sweep["parameters"].items()}
    (tmp_path / "chosen.yaml").write_text(yaml.safe_dump(chosen))
    macros = create_sweep_command_args({"args": chosen}) | {"env": [], "interpreter": [], "program": ["train"]}
    command = [word for part in create_sweep_command(sweep["command"]) for word in macros.get(part[2:-1], [part])]
    agent = {"WANDB_RUN_ID": "abc", "WANDB_SWEEP_ID": "xyz", "WANDB_SWEEP_PARAM_PATH": str(tmp_path / "chosen.yaml")}
    for variable, value in agent.items():
        monkeypatch.setenv(variable, value)
    assert (ROOT / sweep["program"]).is_file()
    main([*command, f"data.path={log}", *SHORT, *["head.steps=4"] * (name == "heads"), f"report={name == 'bayes'}"])

    config, metrics = sent(tmp_path / "runs" / "abc")
    assert len(metrics[sweep["metric"]["name"]]) == (2 if "early_terminate" in sweep else 1)
    for key, choice in chosen.items():
        assert config.get(f"{key}.name", config[key]) == choice["value"]
    assert {"train/bound", "train/skipped_steps", "train/customers_per_second", "parameters/s_lambda"} <= metrics.keys()
    assert metrics["holdout/mae"] == [summary_of(tmp_path / "runs" / "abc")["holdout"]["mae"]]
    own = {"bayes": "figures/tracking", "encoders": "train/kl", "heads": "head/validation_loss"}
    assert own.get(name, "compilation/log_q") in metrics
    assert "figures/timelines" not in metrics


def test_a_multirun_gives_each_job_a_run_and_compare_ranks_them(log, tmp_path, offline, capsys):
    words = ("-m", "renewal=exponential,weibull", "seed=0,1", "logger=wandb", *SHORT)
    main(["train", str(log), "out=grid", "report=false", *words])
    jobs = [sent(tmp_path / "grid" / str(job))[0] for job in range(4)]
    assert [(job["renewal.name"], job["seed"]) for job in jobs] == [
        (law, seed) for law in ("exponential", "weibull") for seed in (0, 1)
    ]

    capsys.readouterr()
    main(["compare", str(tmp_path / "grid")])
    assert [line.split()[2] for line in capsys.readouterr().out.splitlines()[1:]] == ["weibull"] * 2 + [
        "exponential"
    ] * 2
    table = leaderboard([str(tmp_path / "grid")], by="inference_gap")
    assert table.inference_gap.is_monotonic_increasing and table.inference_gap.nunique() > 1
    train(log, tmp_path / "days", *SHORT, "renewal=exponential", "whole_periods=true")
    with pytest.warns(wtyd.WtydWarning, match="differ in scale"):
        leaderboard([str(tmp_path / "grid"), str(tmp_path / "days")])
    train(log, tmp_path / "other", *SHORT, "data.cutoff=2020-11-30")
    with pytest.raises(SystemExit, match="different data"):
        main(["compare", str(tmp_path / "grid"), str(tmp_path / "other")])


@pytest.mark.parametrize(("mode", "uploads"), [("online", 1), ("offline", 0)])
def test_the_model_is_an_artifact_only_when_online(mode, uploads, monkeypatch, tmp_path):
    monkeypatch.setenv("WANDB_MODE", mode)
    logger, experiment = Mock(WandbLogger), Mock()
    type(logger).experiment = PropertyMock(return_value=experiment)
    summary = dict.fromkeys(("log_likelihood", "parameters", "holdout", "forecast", "timings", "steps"), 0)
    tracking.log_results(logger, {"offline": False}, summary, tmp_path / "model.safetensors", {})
    assert experiment.log_artifact.call_count == uploads


def test_a_resumed_run_is_the_same_run_in_the_clients_project(log, tmp_path, offline, monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "churn")
    monkeypatch.setenv("WANDB_TAGS", "nightly,eu")
    words = (*SHORT, "experiment=pareto_nbd", "logger=wandb", "logger.tags=baseline")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("wtyd.training.run.stages.refine", lambda *_: signal.raise_signal(signal.SIGTERM))
        train(log, tmp_path / "run", *words)
    train(log, tmp_path / "run", *words)
    assert len({file.name for file in tmp_path.glob("run/wandb/offline-run-*/*.wandb")}) == 1
    assert sent(tmp_path / "run")[0]["wandb"] == {
        "project": "churn",
        "tags": ["nightly", "eu", "baseline"],
        "exit_code": 0,
    }
    assert not list(tmp_path.glob("run/checkpoint-*"))


def test_a_pruned_run_is_no_failure_and_sends_no_dropped_customer(log, tmp_path, offline):
    """The agent counts a run as failed if its exit status is above zero."""
    (tmp_path / "agent.py").write_text("""
import signal
from lightning.pytorch import Callback

class Prune(Callback):
    def on_train_batch_end(self, *_):
        signal.raise_signal(signal.SIGTERM)
""")
    words = (*SHORT, "logger=wandb", "data.drop=customer_id:private7", "+trainer.callbacks=[{_target_:agent.Prune}]")
    variables = {"WANDB_SWEEP_ID": "xyz", "PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    done = subprocess.run(
        train_command(log, "run", *words), env=os.environ | variables, capture_output=True, timeout=200
    )
    assert done.returncode == -signal.SIGTERM, done.stderr[-3000:]
    config, _ = sent(tmp_path / "run")
    assert (config["wandb"]["exit_code"], config["data.drop"]) == (0, ["customer_id"])
    assert not [file for file in tmp_path.glob("run/wandb/*/files/*") if b"private" in file.read_bytes()]


def test_the_settings_that_wandb_offline_writes_are_obeyed(tmp_path, offline, monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "no-netrc"))
    with pytest.raises(wtyd.WtydError, match="API key"):
        tracking.check_logger({"name": "wandb", "offline": False})
    CliRunner().invoke(wandb_cli.offline, catch_exceptions=False)
    tracking.check_logger({"name": "wandb", "offline": False})
