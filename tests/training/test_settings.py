"""A setting is obeyed and can be saved, or else it is named in a warning."""

import datetime
import functools
import math
import warnings
import zoneinfo
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import UNFINISHED, train
from lightning.pytorch import Callback

import wtyd
from wtyd.inference import MlpEncoder
from wtyd.predict.record import FitRecord
from wtyd.training.config import compose, preflight
from wtyd.training.config.unheeded import Request, unheeded_settings


@pytest.fixture(scope="module")
def few():
    return wtyd.simulate(80, length="2y")


def unheeded(words, spend=True, from_python=False):
    asked = compose(words.split())
    request = Request(asked, [word.partition("=")[0] for word in words.split()], from_python)
    fitted = SimpleNamespace(spend=spend or None, record=FitRecord())
    return unheeded_settings(request, preflight.checked(asked), fitted, has_purchase_dates=True)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("objective=elbo lapses=true", "posterior=variational, newton.enabled=false could not be obeyed"),
        ("experiment=paper additions=auto", "parameter_intervals.method=elbo could not be obeyed"),
        ("whole_periods=true newton.enabled=false", "newton.enabled=false could not be obeyed"),
        ("renewal=weibull", "additions=auto"),
        ("experiment=bg_bb encoder=gru lifetime=bg newton.steps=3", "encoder, lifetime, newton.steps have no effect"),
        ("experiment=bg_bb data.period=1y season=auto lapses=false", "season has no effect"),
        ("compilation.enabled=false compilation.steps=9", "compilation.steps has no effect"),
        ("early_stopping.enabled=false early_stopping.patience=9", "early_stopping.patience has no effect"),
        ("objective=elbo newton.customers=all", "newton.customers has no effect"),
        ("parameter_intervals.refits=20", "bootstrap"),
        ("newton.correct_rounding=false", "whole_periods=false"),
        ("prior.shapes=true", "no covariates"),
        ("head=linear correction=false", "head has no effect"),
        ("trainer.timeout=1h", "one process"),
        ("+cutoff=2020-01-01 +newton.step=3", "cutoff, newton.step have no effect"),
    ],
)
def test_a_setting_that_is_not_obeyed_is_named(words, said):
    (sentence,) = unheeded(words)
    assert said in sentence


@pytest.mark.parametrize(
    "words",
    [
        "seed=1 margin=0.3 ++batch_size=64 +trainer.max_epochs=3 out=run",
        "objective=elbo posterior=variational",
        "experiment=pareto_nbd",
        "experiment=bg_bb horizon=5y",
        "renewal=gamma additions=auto",
        "renewal=gamma additions=none",
        "data.covariates=[age] prior.shapes=true",
    ],
)
def test_settings_that_are_obeyed_get_no_warning(words):
    assert unheeded(words) == []


def test_what_has_no_effect_depends_on_the_log_and_the_caller():
    assert "no amounts" in unheeded("margin=0.3", spend=False)[0]
    assert unheeded("out=run report=false", from_python=True)[0].startswith("out has no effect")


def test_the_warning_reaches_python_the_terminal_and_the_summary(few, tmp_path, capsys):
    with pytest.warns(wtyd.WtydWarning, match="encoder has no effect"):
        wtyd.fit(few, "experiment=bg_bb", period="1mo", encoder=MlpEncoder)
    few.to_csv(tmp_path / "log.csv", index=False)
    summary = train(tmp_path / "log.csv", tmp_path / "run", "experiment=bg_bb", "data.period=1mo", "encoder=gru")
    assert summary["warnings"][0].startswith("encoder has no effect")
    assert "Warning: encoder has no effect" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
def test_settings_of_any_usual_type_are_saved(few, tmp_path):
    orders = few.assign(channel=np.where(few.customer_id % 2, "web", "shop"))
    settings = {
        "timezone": zoneinfo.ZoneInfo("Europe/Paris"),
        "covariates": orders.columns[-1:],
        "rules_off": {"guests", "status"},
        "drop": {"customer_id": list(orders.customer_id.unique()[:2]), "channel": np.array(["none"])},
        "encoder": functools.partial(MlpEncoder, hidden=list(np.arange(8, 10))),
        "horizon": np.timedelta64(30, "D").astype("timedelta64[ns]"),
        "optimizer": {"clip": math.inf},
        "early_stopping.min_delta": math.inf,
    }
    model = wtyd.fit(orders, *UNFINISHED, **settings)
    model.save(tmp_path / "model")
    config = wtyd.load(tmp_path / "model")._fitted.config
    assert (config["data"]["timezone"], config["encoder"]["hidden"]) == ("Europe/Paris", [8, 9])
    assert (config["data"]["covariates"], config["data"]["rules_off"]) == (["channel"], ["guests", "status"])
    pd.testing.assert_frame_equal(found := wtyd.load(tmp_path / "model").predict(orders), model.predict(orders))
    assert len(found) == 78


def test_a_setting_that_no_file_can_hold_is_refused_before_the_work(tmp_path):
    with pytest.raises(SystemExit, match=r"cannot hold the setting trainer\.gradient_clip_val=inf"):
        train("never-read.csv", tmp_path, "+trainer.gradient_clip_val=inf")


@pytest.mark.parametrize("limit", [datetime.timedelta(minutes=90), {"hours": 1, "minutes": 30}, "90min"])
def test_a_time_limit_may_take_any_of_lightnings_forms(limit):
    assert preflight.checked(compose((), {"trainer": {"max_time": limit}}))["trainer"]["max_time"] == {"seconds": 5400}


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
def test_a_time_limit_ends_the_gradient_steps(few):
    class Steps(Callback):
        def on_train_end(self, trainer, _):
            self.taken = trainer.global_step

    wtyd.fit(
        few, *UNFINISHED, trainer={"max_time": datetime.timedelta(microseconds=1), "callbacks": [steps := Steps()]}
    )
    assert steps.taken < 10


def test_a_gpu_that_torch_cannot_start_is_refused_or_passed_over(monkeypatch):
    def is_available():
        warnings.warn("The NVIDIA driver on your system is too old (found version 11040). Please update.", stacklevel=1)
        return False

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    with pytest.raises(wtyd.WtydError, match=r"too old \(found version 11040\).*trainer.accelerator=cpu"):
        preflight.checked(compose(["trainer=gpu"]))
    with pytest.warns(wtyd.WtydWarning, match="on the CPU"):
        assert preflight.checked(compose(["trainer.accelerator=auto"]))["trainer"]["accelerator"] == "cpu"
