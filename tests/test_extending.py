"""The example in docs/extending.md, run as it is written."""

import re
import shlex
import sys
from types import SimpleNamespace

import pandas as pd
import pytest
from examples import QUICK, ROOT, network_of, summary_of

import wtyd
from wtyd.cli import main
from wtyd.inference import MlpEncoder


def test_the_documented_law_trains_and_needs_trust_to_load(tmp_path, monkeypatch):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "extending.md").read_text(), re.DOTALL))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_conf" / "renewal").mkdir(parents=True)
    (tmp_path / "my_conf" / "renewal" / "loglogistic.yaml").write_text(blocks["yaml"])
    (tmp_path / "my_laws.py").write_text(blocks["python"])
    truth = {"s_k": 20.0, "r_k": 10.0}
    wtyd.simulate(600, "renewal._target_=my_laws.LogLogistic", parameters=truth).to_csv("orders.csv", index=False)

    train, predict = (shlex.split(line)[1:] for line in blocks["sh"].splitlines())
    main([*train, *QUICK, "report=false"])
    main(predict)
    fitted = summary_of("run")["parameters"]
    assert fitted["s_k"] / fitted["r_k"] == pytest.approx(2, rel=0.15)
    assert pd.read_csv("customers.csv").p_alive.between(0, 1).sum() == 600

    del sys.modules["my_laws"]
    with pytest.raises(wtyd.WtydError, match="--trust"):
        wtyd.load("run")
    assert "my_laws" not in sys.modules


def test_the_documented_law_with_weights_learns_them_and_keeps_them(tmp_path, monkeypatch):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "extending.md").read_text(), re.DOTALL))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "fitted_laws.py").write_text(blocks["python"] + blocks["py"])
    orders = wtyd.simulate(300, "renewal._target_=fitted_laws.LogLogistic", "renewal.regularity=3")
    law = ("renewal._target_=fitted_laws.FittedLogLogistic", "renewal.regularity=1", "objective.draws=4")
    wtyd.fit(orders, *law, *QUICK, "trainer.max_steps=100", "batch_size=64").save(tmp_path / "model.safetensors")
    weights = wtyd.load(tmp_path, trust=True)._fitted.population.renewal.weights
    assert weights["log_factor"].exp().item() == pytest.approx(3, rel=0.2)


class ReleaseEncoder(MlpEncoder):
    def __init__(self, outputs, shifts, hidden, powers):
        super().__init__(outputs, shifts, hidden, powers)


def test_a_part_written_for_the_release_is_not_handed_newer_settings(monkeypatch):
    monkeypatch.setitem(sys.modules, "old_parts", SimpleNamespace(Encoder=ReleaseEncoder))
    assert isinstance(network_of("encoder._target_=old_parts.Encoder").encoder, ReleaseEncoder)
