"""The commands, as a user types them."""

import io
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from examples import CUTOFF, QUICK, ROOT, UNFINISHED, run, summary_of, train

import wtyd
from wtyd.cli import main


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """A folder with a log, under a name that Hydra's grammar could not carry, and a finished run."""
    folder = tmp_path_factory.mktemp("shop")
    log = folder / "orders, 'a'=[${b}] é.csv"
    main(["simulate", "-o", str(log), "--customers", "400", "--length", "3y"])
    train(log, folder / "run", f"data.cutoff={CUTOFF}", *QUICK)
    return log, folder / "run"


def test_train_writes_what_the_design_promises(shop):
    summary, customers = summary_of(shop[1]), pd.read_parquet(shop[1] / "customers.parquet")
    assert list(summary["parameters"]) == ["s_tau", "r_tau", "s_lambda", "r_lambda", "s_k", "r_k"]
    assert {"mae", "rmse", "predicted", "actual", "log_predictive"} <= summary["holdout"].keys()
    assert summary["log_likelihood"] == pytest.approx(customers.log_likelihood.mean())
    assert summary["holdout"]["predicted"] == pytest.approx(customers.expected_purchases.sum())
    assert summary["customers_after_cutoff"] == 400 - len(customers) > 0
    assert summary["skipped_steps"] == 0
    assert {"train/bound", "parameters/s_k", "holdout/mae"} <= set(pd.read_csv(shop[1] / "metrics.csv"))
    names = {"model.safetensors", "summary.json", "customers.parquet", "store.parquet", "metrics.csv", "hparams.yaml"}
    assert {file.name for file in shop[1].iterdir()} == names


def test_predict_and_evaluate_reproduce_the_run_from_a_log_or_a_store(shop, tmp_path, capsys):
    log, out = map(str, shop)
    summary, expected = summary_of(out), pd.read_parquet(shop[1] / "customers.parquet")
    main(["prepare", log, str(tmp_path / "store.parquet")])
    capsys.readouterr()
    for source in (log, str(tmp_path / "store.parquet")):
        main(["predict", out, source, "--as-of", CUTOFF, "--horizon", f"{summary['holdout']['days']}d"])
        found = pd.read_csv(io.StringIO(capsys.readouterr().out), parse_dates=list(expected.select_dtypes("datetime")))
        forecast = expected.loc[:, ~expected.columns.str.startswith("actual_")]  # which only a holdout gives
        pd.testing.assert_frame_equal(found, forecast, check_dtype=False)
    main(["evaluate", f"{out}/model.safetensors", log, "--cutoff", CUTOFF])
    assert json.loads(capsys.readouterr().out)["mae"] == pytest.approx(summary["holdout"]["mae"])


def test_reading_settings_follow_the_command(shop, tmp_path, capsys):
    (tmp_path / "odd.csv").write_text("who;when\n1;01/02/2024\n1;03/02/2024\n")
    settings = ["data.customer_column=who", "data.date_column=when", "data.date_order=dmy"]
    main(["predict", str(shop[1]), str(tmp_path / "odd.csv"), settings[0], "--horizon", "1w", *settings[1:]])
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).recency.tolist() == [2]


def test_forecast_takes_several_logs_a_plan_and_a_split(shop, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    orders = pd.read_csv(shop[0])
    orders[::2].to_csv("a.csv", index=False)
    orders[1::2].to_csv("b.csv", index=False)
    Path("plan.csv").write_text("year,new_customers\n2022,120\n")

    def forecast(*words):
        main(["forecast", str(shop[1]), "a.csv", "b.csv", "--as-of", "2021-12-31", "--by", "year", *words])
        printed = capsys.readouterr()
        assert printed.err.endswith("As of 2021-12-31.\n")
        return pd.read_csv(io.StringIO(printed.out))

    planned = forecast("--new-customers", "plan.csv")
    assert (planned.end.tolist(), planned.new_customers.tolist()) == (["2022-12-31"], [120])
    assert forecast("--new-customers", "data.date_column=date").new_customers[0] == pytest.approx(400 / 3, rel=0.2)
    each = forecast("--split", "customer")
    assert (len(each), each.revenue.sum()) == (400, pytest.approx(planned.revenue[0]))


def test_a_horizon_other_than_the_holdouts_leaves_the_holdout_figures_alone(shop, tmp_path):
    summary = train(shop[0], tmp_path, f"data.cutoff={CUTOFF}", "horizon=30d", *QUICK)
    assert summary["holdout"] == pytest.approx(summary_of(shop[1])["holdout"])
    assert summary["forecast"]["purchases"] < summary["holdout"]["predicted"] / 4


def test_with_no_log_train_makes_a_shop_and_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["train", *QUICK])
    (out,) = (tmp_path / "runs").iterdir()
    printed = capsys.readouterr()
    assert "should buy" in printed.out
    assert "Fitting: 100%" in printed.err
    assert "The whole business" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train missing.csv", "missing.csv"),
        ("train nameless.csv", "data.customer_column"),
        ("train empty.csv", "no purchases"),
        ("train once.csv", "no repeat purchases"),
        ("train log.csv data.cutoff=2031-01-01", "outside the log"),
        ("train log.csv data.cutoff=2018-01-01", "outside the log"),
        ("train log.csv data.cutoff=2020-01-01 data.end=2019-06-01", "is before"),
        ("train log.csv horizon=52", "unit"),
        ("train log.csv cutoff=2020-01-01", "Did you mean data.cutoff"),
        ("train log.csv encoder=lstm", "gru, mlp, transformer"),
        ("train log.csv seed=1,2", "Cannot read the settings"),
        ("train log.csv prior=loglinear", "needs covariates"),
        ("train log.csv data.covariates=[region]", "region"),
        ("train log.csv objective=elbo lifetime=bg", "objective=collapsed"),
        ("train log.csv data=fec data.path=??? ", "data.path"),
        ("train log.csv trainer=ddp trainer.accelerator=cpu trainer.devices=9999", "does not fit this machine"),
        ("train log.csv trainer=gpu trainer.devices=9999", "GPU"),
        ("train log.csv -m trainer=ddp seed=0,1", "ddp_spawn"),
        ("train log.csv logger=wandb", "wandb login"),
        ("train log.csv out=log.csv/run", "Cannot write to out"),
        ("predict missing log.csv -o p.csv", "no model file"),
        ("predict log.csv log.csv -o p.csv", "not a WTYD model"),
        ("predict RUN missing.csv -o p.csv", "missing.csv"),
        ("predict RUN log.csv -o p.txt", ".csv or .parquet"),
        ("predict RUN log.csv -o log.csv", "is an input"),
        ("predict RUN log.csv --as-of 2001-01-01 -o p.csv", "before the log"),
        ("predict RUN log.csv --posterior variational -o p.csv", "objective=elbo"),
        ("predict RUN log.csv --bogus", "not understood"),
        ("predict RUN log.csv --device cuda:99 -o p.csv", "not on this machine"),
        ("predict RUN once.csv log.csv -o log.csv", "is an input"),
        ("forecast RUN log.csv --new-customers empty.csv -o f.csv", "The plan has 0 rows"),
        ("forecast RUN log.csv --new-customers once.csv -o once.csv", "is an input"),
        ("forecast RUN log.csv --split region -o f.csv", "region"),
        ("prepare once.csv log.csv empty.csv", "does not end with .parquet"),
        ("evaluate RUN log.csv", "--cutoff"),
        ("simulate --customers 0 -o s.csv", "customers"),
        ("simulate parameters.q=1 -o s.csv", "s_tau"),
        ("compare .", "no finished run"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(shop, words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "no-netrc"))
    shutil.copy(shop[0], "log.csv")
    (tmp_path / "nameless.csv").write_text("a,date\n1,2024-01-01\n")
    (tmp_path / "empty.csv").write_text("customer_id,date\n")
    (tmp_path / "once.csv").write_text("customer_id,date\n1,2024-01-01\n2,2024-02-01\n")
    before = sorted(tmp_path.iterdir())
    with pytest.raises(SystemExit) as stop:
        main([str(shop[1]) if word == "RUN" else word for word in words.split()])
    assert message in stop.value.code
    assert "\n" not in stop.value.code
    assert capsys.readouterr() == ("", "")
    assert sorted(tmp_path.iterdir()) == before


def test_simulate_takes_parts_and_parameters(tmp_path):
    words = ["--customers", "2000", "lifetime=mbg", "parameters.a=3", "parameters.b=1"]
    main(["simulate", "-o", str(tmp_path / "log.parquet"), *words])
    orders = pd.read_parquet(tmp_path / "log.parquet")
    assert (orders.groupby("customer_id").size() == 1).mean() == pytest.approx(0.75, abs=0.04)
    assert orders.date.is_monotonic_increasing


@pytest.mark.parametrize("words", [["--help"], ["train", "--help"]])
def test_help_does_not_import_torch(words):
    done = run([sys.executable, "-X", "importtime", "-m", "wtyd", *words])
    assert "usage: wtyd" in done.stdout
    assert " torch\n" not in done.stderr


def test_a_built_wheel_trains_in_any_folder(shop, tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    script = "import sys; sys.path.insert(0, 'site'); import wtyd.cli; print(wtyd.__file__); wtyd.cli.main()"
    done = run([sys.executable, "-c", script, "train", str(shop[0]), "out=run", *QUICK], cwd=tmp_path)
    assert done.stdout.startswith(str(tmp_path / "site"))
    assert wtyd.load(tmp_path / "run").converged
    assert summary_of(tmp_path / "run")["backtest"]["actual"] > 0
    assert (tmp_path / "run" / "report.html").exists()


def test_a_refused_run_removes_nothing_that_was_there_before(tmp_path):
    (tmp_path / "kept").mkdir()
    (tmp_path / "kept" / "notes.txt").write_text("mine")
    with pytest.raises(SystemExit):
        train(tmp_path / "missing.csv", tmp_path / "new" / ".." / "kept")
    assert [file.name for file in (tmp_path / "kept").iterdir()] == ["notes.txt"]


def test_escape_codes_in_a_log_do_not_reach_the_terminal(tmp_path, capsys, monkeypatch):
    orders, code = wtyd.simulate(120, length="2y"), "\x1b]0;title\x07"
    orders["via"] = orders.customer_id.map(lambda number: f"rare{code}" if number < 4 else f"{number % 2}{code}")
    orders.assign(customer_id=orders.customer_id.astype(str) + code).to_csv(tmp_path / "log.csv", index=False)
    train(tmp_path / "log.csv", tmp_path / "run", *UNFINISHED, "data.covariates=via")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    main(["predict", str(tmp_path / "run"), str(tmp_path / "log.csv")])
    printed = capsys.readouterr()
    assert "\x1b" not in printed.out + printed.err
    assert "rare\\x1b]0;title\\x07" in printed.err


def test_a_python_without_the_dependencies_is_told_what_to_activate():
    """As `wandb agent` runs train.py, with whichever `python` is on the PATH."""
    done = subprocess.run([sys.executable, "-S", ROOT / "train.py"], capture_output=True, text=True, timeout=60)
    (line,) = done.stderr.splitlines()
    assert "has no hydra. Activate" in line
