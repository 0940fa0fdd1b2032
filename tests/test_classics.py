"""The classic models as special cases: published fits on CDNOW, and the lifetimes package at equal parameters."""

import numpy as np
import pandas as pd
import pytest
from examples import QUICK, cdnow, customers_of, network_of, score
from lifetimes import BetaGeoFitter, ModifiedBetaGeoFitter, ParetoNBDFitter

import wtyd
from wtyd.engines.options import ForecastOptions

CUTOFF = "1997-09-30"
OURS = {"r": "s_lambda", "alpha": "r_lambda", "s": "s_tau", "beta": "r_tau", "a": "a", "b": "b"}
PUBLISHED = {  # in weeks
    "pareto_nbd": (ParetoNBDFitter, {"r": 0.553, "alpha": 10.58, "s": 0.606, "beta": 11.67}),
    "bg_nbd": (BetaGeoFitter, {"r": 0.243, "alpha": 4.414, "a": 0.793, "b": 2.426}),
    "mbg_nbd": (ModifiedBetaGeoFitter, {"r": 0.525, "alpha": 6.183, "a": 0.891, "b": 1.614}),
}


def peer(fitter, names, parameters):
    peer = fitter()
    peer.params_ = pd.Series({name: parameters[OURS[name]] for name in names})
    return peer


@pytest.mark.parametrize("preset", PUBLISHED)
def test_presets_reach_the_published_fit_and_forecast_as_lifetimes_does(preset):
    (fitter, published), orders = PUBLISHED[preset], cdnow()
    model = wtyd.fit(orders, *QUICK, experiment=preset, cutoff=CUTOFF)
    assert model.spend == pytest.approx({"p": 6.25, "q": 3.74, "gamma": 15.44, "mean": 35.17}, abs=0.006)
    for name, value in published.items():
        assert model.parameters[OURS[name]] / (7 if name in ("alpha", "beta") else 1) == pytest.approx(value, rel=0.01)

    ours, theirs = model.predict(orders, "39w", CUTOFF), peer(fitter, published, model.parameters)
    history = (ours.frequency, ours.recency, ours.total_time)
    expected = theirs.conditional_expected_number_of_purchases_up_to_time(273, *history)
    np.testing.assert_allclose(ours.expected_purchases, expected, rtol=5e-3)
    np.testing.assert_allclose(ours.p_alive, theirs.conditional_probability_alive(*history), rtol=5e-3)


def test_weibull_with_k_of_one_is_pareto_nbd():
    network = network_of("renewal.regularity=1", s_tau=0.6, r_tau=80.0, s_lambda=0.55, r_lambda=74.0)
    _, histories = customers_of(network.population, np.linspace(1, 270, 300))
    history = (histories.frequency.numpy(), histories.recency.numpy(), histories.total_time.numpy())
    theirs = peer(ParetoNBDFitter, ("r", "alpha", "s", "beta"), network.population.values())
    ours = score(network, histories, ForecastOptions(273.0))
    assert ours["log_likelihood"] == pytest.approx(
        theirs._conditional_log_likelihood(theirs.params_, *history), abs=2e-3
    )
    assert ours["p_alive"] == pytest.approx(theirs.conditional_probability_alive(*history), abs=1e-3)
    expected = theirs.conditional_expected_number_of_purchases_up_to_time(273, *history)
    assert ours["expected_purchases"] == pytest.approx(expected, rel=0.01, abs=2e-3)


def test_cnbd_k_chooses_the_whole_k_that_made_the_data():
    orders = wtyd.simulate(1000, "renewal=gamma", "renewal.regularity=3", "lifetime=mbg", length="2y")
    model = wtyd.fit(orders, *QUICK, experiment="mbg_cnbd_k")
    assert model.parameters["k"] == pytest.approx(3)
    assert model.converged
