"""The parts that docs/extending.md builds, run as they are written."""

import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import pages
import pandas as pd
import pytest
from examples import QUICK, network_of, summary_of

import wtyd
from wtyd.cli import main
from wtyd.inference import MlpEncoder

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
PAGE = pages.page("extending.md")
BRIEF = (*QUICK, "compilation.customers=300", "parameter_intervals.method=none")


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A working folder, on Python's path, that holds the page's files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, text in pages.files(PAGE).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    yield
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


def run_commands(heading, *settings):
    """Trains and predicts with the commands under `heading`, and returns the summary."""
    (commands,) = pages.blocks(pages.section(PAGE, heading), "sh")
    train, predict = (shlex.split(line)[1:] for line in commands.splitlines())
    main([*train, *BRIEF, "report=false", *settings])
    main(predict)
    summary = summary_of("run")
    assert pd.read_csv("customers.csv").p_alive.between(0, 1).sum() == summary["customers"]
    assert summary["skipped_steps"] == 0
    return summary


def test_the_documented_law_is_recovered_and_needs_trust_to_load(project):
    truth = {"s_k": 20.0, "r_k": 10.0}
    wtyd.simulate(600, "renewal._target_=my_laws.LogLogistic", parameters=truth).to_csv("orders.csv", index=False)
    summary = run_commands("A renewal law")
    assert (summary["engine"], summary["model"]["renewal"]) == ("continuous", "loglogistic")
    assert summary["mean_regularity"] == pytest.approx(2, rel=0.15)

    del sys.modules["my_laws"]
    with pytest.raises(wtyd.WtydError, match="--trust"):
        wtyd.load("run")
    assert "my_laws" not in sys.modules


def test_the_documented_lifetime_skips_no_step_and_is_recovered_under_the_default(project):
    truth = {"shape_tau": 2.0, "median_tau": 200.0}
    orders = wtyd.simulate(600, "lifetime._target_=my_lifetimes.LogLogisticLifetime", length="3y", parameters=truth)
    orders.to_csv("orders.csv", index=False)
    summary = run_commands("A lifetime")
    assert summary["engine"] == "periodic"
    assert {name: summary["parameters"][name] for name in truth} == pytest.approx(truth, rel=0.2)


def test_the_documented_encoder_learns_from_the_gaps(project):
    wtyd.simulate(300, length="2y").to_csv("orders.csv", index=False)
    summary = run_commands("An encoder", "additions=none", "newton.enabled=false")
    assert summary["model"]["encoder"] == "set"
    untrained = wtyd.AmortizedInference.from_settings(
        wtyd.HistoryDataModule.from_orders("orders.csv"), encoder=sys.modules["my_encoders"].SetEncoder
    ).network.encoder
    trained = wtyd.load("run", trust=True)._fitted.network.encoder
    moved = (trained.each_gap[0].weight - untrained.each_gap[0].weight).abs().mean()
    assert 1e-3 < moved < 0.1  # both start from the same seed, and weight decay alone would move it far less


def test_the_documented_encoder_serves_in_the_neural_head(project):
    wtyd.simulate(200, length="2y").to_csv("orders.csv", index=False)
    summary = run_commands("An encoder", "renewal=exponential", "head=neural", "head.steps=4", "head.every=2")
    assert summary["model"]["head"] == "neural"
    head = wtyd.load("run", trust=True)._fitted.head
    assert sum(type(each).__name__ == "SetEncoder" for each in head.modules()) == 3


def test_the_example_of_histories_holds(project):
    exec(pages.blocks(pages.section(PAGE, "An encoder"), "python")[-1], {})


def test_the_documented_parts_as_objects_take_the_defaults_additions(project, monkeypatch):
    wtyd.simulate(500, "lapses=true", length="2y", parameters={"r_tau": 900.0}).to_csv("orders.csv", index=False)
    fit, names = wtyd.fit, {}
    monkeypatch.setattr(wtyd, "fit", lambda *words, **settings: fit(*words, *BRIEF, **settings))
    exec(*pages.blocks(pages.section(PAGE, "Parts as Python objects"), "python"), names)
    model, choices = names["model"], names["model"]._fitted.record.choices
    assert choices["lapses"].used and not any(choice.forced for choice in choices.values())
    assert {"k", "median_tau"} <= model.parameters.keys()
    assert names["again"].predict("orders.csv", "30d").equals(model.predict("orders.csv", "30d"))


def test_the_documented_law_with_weights_learns_them_and_keeps_them(project):
    orders = wtyd.simulate(300, "renewal._target_=my_laws.LogLogistic", "renewal.regularity=3")
    law = ("renewal._target_=my_fitted_laws.FittedLogLogistic", "renewal.regularity=1", "objective.draws=4")
    wtyd.fit(orders, *law, *QUICK, "trainer.max_steps=100", "batch_size=64").save("model.safetensors")
    weights = wtyd.load("model.safetensors", trust=True)._fitted.population.renewal.weights
    assert weights["log_factor"].exp().item() == pytest.approx(3, rel=0.2)


class ReleaseEncoder(MlpEncoder):
    def __init__(self, outputs, shifts, hidden, powers):
        super().__init__(outputs, shifts, hidden, powers)


def test_a_part_written_for_the_release_is_not_handed_newer_settings(monkeypatch):
    monkeypatch.setitem(sys.modules, "old_parts", SimpleNamespace(Encoder=ReleaseEncoder))
    assert isinstance(network_of("encoder._target_=old_parts.Encoder").encoder, ReleaseEncoder)
