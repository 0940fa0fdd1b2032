"""Every study at a tiny size."""

import json

import pandas as pd
import pytest

from wtyd.inference.parallel import one_thread
from wtyd.studies import run_study


@pytest.fixture
def study(tmp_path):
    """Run a study, check what it writes, and give its own figures and its table."""

    def run(name, settings):
        with one_thread():  # in this process: starting workers would take longer than the work
            results = run_study(name, tmp_path, overrides=settings.split())
        assert json.loads((tmp_path / "results.json").read_text()) == results
        assert results["paper"]
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return results["ours"], pd.read_csv(tmp_path / f"{name}.csv")

    return run


def test_conjugate(study):
    ours, _ = study("conjugate", "customers=100 steps=400 methods=collapsed,elbo")
    assert ours["best"]["median"] == pytest.approx(0.051, abs=0.002)
    assert ours["best"]["median"] <= ours["elbo"]["median"] < 0.07
    assert 0 < ours["collapsed"]["median"] < 0.005


def test_parameters(study):
    settings = "customers=300 regimes=mixed datasets=2 refits=12 variational_refits=2 steps=20"
    ours, table = study("parameters", settings)
    assert {method: set(kinds) for method, kinds in ours.items()} == {
        "collapsed": {"information", "bootstrap"},
        "elbo": {"information", "bootstrap", "elbo"},
    }
    assert ours["collapsed"]["information"]["datasets_a_regime"] == 2
    default = table.query("method == 'collapsed' and interval == 'information' and parameter.str[2:] != 'tau'")
    assert (default["estimate"] / default["truth"]).between(0.7, 1.4).all()
    assert default["over_bootstrap"].between(0.5, 2).all()


def test_latents(study):
    ours, _ = study("latents", "customers=300 renewals=weibull regimes=mixed churns=high steps=300")
    for latent, best in ours["best"].items():
        assert best > 0.7
        assert ours["collapsed"][latent] == pytest.approx(best, abs=0.02)
        assert ours["elbo"][latent] == pytest.approx(best, abs=0.025)  # the paper is 0.04 from its MCMC


def test_speed_and_a_second_run_that_repeats_nothing(study, capsys):
    settings = "customers=200 renewals=weibull methods=collapsed,elbo steps=60 readings=2"
    ours, table = study("speed", settings)
    first, last = table.query("method == 'elbo'").itertuples()
    assert first.seconds < last.seconds and first.log_predictive < last.log_predictive
    assert table.query("method == 'collapsed'")["step"].tolist() == [1, 60, 60]  # the last after Newton steps
    assert "log_predictive" in capsys.readouterr().out
    assert study("speed", settings)[0] == ours  # to the last digit of its timings


def test_ablation(study):
    ours, table = study("ablation", "customers=100 steps=40 variants=no_stratification")
    assert len(table) == 3
    assert abs(ours["collapsed"]["default"]["gap"]) < 0.05 < ours["elbo"]["default"]["gap"]
    assert ours["elbo"]["default"]["gradient_variance"] < ours["elbo"]["no_stratification"]["gradient_variance"]


def test_bounds(study):
    ours, table = study("bounds", "paths=4000 customers=100 methods=collapsed steps=10")
    assert ours["proposition_2"]["failures"] == []
    [failure] = ours["proposition_3"]["failures"]
    assert failure == {
        "case": "k 0.5, silent 100",
        "renewal_theory": pytest.approx(100),
        "simulated": pytest.approx(87.9, abs=1.3),
        "bound": pytest.approx(6),
    }
    forecasts = table.query("proposition == 3")
    assert ((forecasts["computed"] - forecasts["simulated"]).abs() < 4 * forecasts["standard_error"]).all()


def test_donors(study):
    ours, table = study("donors", "customers=800 methods=collapsed steps=10")
    gain = table.set_index("prior")["gain"]
    assert ours["collapsed"]["customers"] == 160
    assert gain["state"] < 0.02 and gain["combined"] > 0.05
    assert gain["global_frequency"] < gain["global_churn"] / 2
