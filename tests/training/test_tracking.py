"""W&B through its real client, offline; sweeps; multiruns; the leaderboard."""

import json
import os
import struct
from unittest.mock import Mock, PropertyMock

import pytest
import yaml
from examples import CUTOFF, ROOT, run, summary_of, train, train_command
from lightning.pytorch.loggers import WandbLogger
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
def offline(tmp_path):
    return os.environ | {f"WANDB_{name}_DIR": str(tmp_path / "client") for name in ("CACHE", "CONFIG", "DATA")}


def sent(out):
    """The config and the metrics in a run's transaction log, which has LevelDB's framing."""
    (file,) = out.glob("wandb/offline-run-*/*.wandb")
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
            for item in (*record.run.config.update, *record.config.update):
                config[item.key] = json.loads(item.value_json)
            for item in record.history.item:
                metrics.setdefault(item.key or item.nested_key[0], []).append(json.loads(item.value_json))
    return config, metrics


@pytest.mark.parametrize("name", ["bayes", "encoders", "models"])
def test_an_agents_command_line_logs_the_swept_metric(name, log, tmp_path, offline):
    sweep = yaml.safe_load((ROOT / "sweeps" / f"{name}.yaml").read_text())
    chosen = {key: {"value": space.get("max") or space["values"][-1]} for key, space in sweep["parameters"].items()}
    (tmp_path / "chosen.yaml").write_text(yaml.safe_dump(chosen))
    python, program = train_command(log, "")[:2]
    macros = create_sweep_command_args({"args": chosen}) | {"env": [], "interpreter": [python], "program": [program]}
    command = [word for part in create_sweep_command(sweep["command"]) for word in macros.get(part[2:-1], [part])]
    agent = {"WANDB_RUN_ID": "abc", "WANDB_SWEEP_ID": "xyz", "WANDB_SWEEP_PARAM_PATH": str(tmp_path / "chosen.yaml")}
    run([*command, f"data.path={log}", *SHORT, f"report={name == 'bayes'}"], cwd=tmp_path, env=offline | agent)

    config, metrics = sent(tmp_path / "runs" / "abc")
    assert len(metrics[sweep["metric"]["name"]]) == (2 if "early_terminate" in sweep else 1)
    for key, choice in chosen.items():
        assert config.get(f"{key}.name", config[key]) == choice["value"]
    assert {"train/bound", "train/skipped_steps", "train/customers_per_second", "parameters/s_lambda"} <= metrics.keys()
    assert metrics["holdout/mae"] == [summary_of(tmp_path / "runs" / "abc")["holdout"]["mae"]]
    assert {"bayes": "figures/tracking", "encoders": "train/kl", "models": "compilation/log_q"}[name] in metrics
    assert "figures/timelines" not in metrics


def test_a_multirun_gives_each_job_a_run_and_compare_ranks_them(log, tmp_path, offline, capsys):
    words = ("-m", "renewal=exponential,weibull", "seed=0,1", "logger=wandb", *SHORT)
    run(train_command(log, tmp_path / "grid", *words), env=offline)
    jobs = [sent(tmp_path / "grid" / str(job))[0] for job in range(4)]
    assert [(job["renewal.name"], job["seed"]) for job in jobs] == [
        (law, seed) for law in ("exponential", "weibull") for seed in (0, 1)
    ]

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
