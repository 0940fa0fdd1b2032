"""What release 0.1 offered still holds: its names, its settings, and the answers of the models that it saved."""

import importlib
import inspect
import json
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest
from examples import QUICK, train

import wtyd
from wtyd.cli import main
from wtyd.training.config import compose, flatten

RELEASE = Path(__file__).parent / "fixtures" / "release-0.1"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())


@pytest.mark.parametrize("name", sorted(path.stem for path in RELEASE.glob("*.safetensors")))
def test_saved_models_give_their_old_answers(name):
    old = pd.read_csv(RELEASE / "answers.csv", parse_dates=["next_purchase"]).query("model == @name")
    old = old.drop(columns="model").reset_index(drop=True)
    new = wtyd.load(RELEASE / f"{name}.safetensors").predict(RELEASE / "orders.csv", "26w", "2020-12-31")
    pd.testing.assert_frame_equal(new[old.columns], old, check_dtype=False, rtol=1e-4, atol=1e-7)


def test_calls_take_their_old_arguments_in_their_old_order():
    for name, old in INTERFACE["calls"].items():
        module, path = name.split(":")
        found = attrgetter(path)(importlib.import_module(module))
        if old is not None:
            new = inspect.signature(found).parameters
            positional = [each for each in new if new[each].kind == inspect.Parameter.POSITIONAL_OR_KEYWORD]
            assert [each for each in new if each in old] == old, name
            assert positional[: len(set(positional) & set(old))] == [each for each in old if each in positional], name
            added = [new[each] for each in new if each not in old]
            assert all(each.default is not each.empty or "VAR" in each.kind.name for each in added), name


def test_every_option_keeps_its_keys():
    for option, keys in INTERFACE["keys"].items():
        assert set(keys) <= dict(flatten(compose(option.split(), {"path": None}))).keys(), option


def test_commands_keep_their_flags(capsys):
    for command in INTERFACE["flags"].keys() - {"train"}:
        with pytest.raises(SystemExit):
            main([command, "--help"])
        offered = capsys.readouterr().out.replace(",", " ").split()
        assert set(INTERFACE["flags"][command]) <= set(offered), command


def test_results_keep_their_keys_and_columns(tmp_path):
    orders = wtyd.simulate(300, length="2y", seed=3)
    orders.to_csv(tmp_path / "orders.csv", index=False)
    summary = train(tmp_path / "orders.csv", tmp_path, "data.cutoff=2020-06-30", *QUICK)
    keys = dict(flatten(summary))
    assert all(any(new == old or new.startswith(f"{old}.") for new in keys) for old in INTERFACE["summary"][""])
    model = wtyd.load(tmp_path)
    results = {
        "customers": pd.read_parquet(tmp_path / "customers.parquet"),
        "forecast": model.forecast(orders),
        "predict_new": model.predict_new(),
        "alive_over_time": model.alive_over_time(orders, 1),
        "evaluate": model.evaluate(orders, "2020-06-30"),
    }
    for name, old in INTERFACE["columns"].items():
        assert [column for column in results[name] if column in old] == old
    from wtyd.report.figures import CATALOGUE

    assert set(INTERFACE["figures"][""]) <= CATALOGUE.keys()
