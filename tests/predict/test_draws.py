"""Posterior draws, against `predict`, closed forms and the simulator's known latents."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import CUTOFF, QUICK, UNFINISHED, customers_of, in_whole_days, log_of, network_of, theta_of
from scipy import stats

import wtyd
from wtyd.data.histories import Histories
from wtyd.engines.choice import engine_for
from wtyd.model.simulation import draw_latents, draw_purchases

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")


def assert_draws_average_to_predict(model, orders):
    draws, predicted = model.sample_posterior(orders, 2000, CUTOFF), model.predict(orders, "90d", CUTOFF)
    assert list(draws)[:2] == ["customer_id", "draw"] and len(draws) == 2000 * len(predicted)
    means = draws.groupby("customer_id").mean().loc[predicted.customer_id]
    np.testing.assert_allclose(means.alive, predicted.p_alive, atol=0.02)
    for name in {"rate", "regularity"} & set(predicted):
        np.testing.assert_allclose(means[name], predicted[name], rtol=0.04)
    own = draws.merge(predicted[["customer_id", "recency", "total_time"]])
    assert (own.lifetime >= own.recency - 1e-6).all()
    assert (own.lifetime >= own.total_time - 1e-6)[own.alive].all()
    assert (own.lifetime <= own.total_time + 1e-6)[~own.alive].all()
    return draws


def test_the_default_models_draws_average_to_its_columns(model, orders):
    few = orders[orders.customer_id % 25 == 0]
    draws = assert_draws_average_to_predict(model, few)
    assert list(draws)[2:] == ["rate", "regularity", "lifetime", "alive"]
    assert draws.groupby("customer_id").rate.nunique().min() > 1990
    assert draws.equals(model.sample_posterior(few, 2000, CUTOFF))
    assert not draws.equals(model.sample_posterior(few, 2000, CUTOFF, seed=1))


@pytest.mark.parametrize(
    "words",
    [
        ("lapses=true", "season=true", "correction=true", "parameter_intervals.method=none", *QUICK),
        ("experiment=mbg_nbd", *UNFINISHED),
        ("experiment=bg_bb", "data.period=1mo"),
    ],
    ids=lambda words: words[0],
)
def test_other_models_draws_average_to_theirs(orders, words):
    assert_draws_average_to_predict(
        wtyd.fit(orders[orders.customer_id % 3 == 0], *words), orders[orders.customer_id % 25 == 0]
    )


def test_a_variational_model_also_gives_its_factors(orders):
    few = orders[orders.customer_id % 25 == 0]
    model = wtyd.fit(orders, "objective=elbo", *UNFINISHED, "compilation.steps=60")
    draws = assert_draws_average_to_predict(model, few)
    own = draws[draws.customer_id == draws.customer_id[0]]
    assert stats.kstest(own.rate, stats.weibull_min(own.rate_shape[0], scale=own.rate_scale[0]).cdf).pvalue > 0.5
    assert {"regularity_shape", "remaining_lifetime_scale"} <= set(draws)
    assert "rate_shape" not in model.sample_posterior(few, 5, posterior="exact")


@torch.no_grad()
def test_a_poisson_buyer_who_is_alive_has_the_conjugate_gamma():
    engine = engine_for(network_of("renewal=exponential", s_lambda=0.8, r_lambda=20.0))
    drawn = engine.sample_posterior(Histories.of([[10.0, 25.0, 5.0]], [90.0]), 20_000, np.random.default_rng(0))
    assert stats.kstest(drawn["rate"][drawn["alive"]], stats.gamma(3.8, scale=1 / 110).cdf).statistic < 0.015


@pytest.mark.parametrize("whole_days", [False, True])
@torch.no_grad()
def test_the_true_latents_rank_uniformly_among_the_draws(whole_days):
    """Simulation-based calibration (Talts and others, 2018)."""
    network, rng, count = network_of(), np.random.default_rng(0), 1200
    if whole_days:
        network = in_whole_days(network, "lapses", "season", today=500.0)
        latents = draw_latents(network.population, theta_of(network.population, count), rng)
        who, day = draw_purchases(network.population, latents, torch.zeros(count).double(), 501, rng)
        histories = Histories.of([np.diff(own) for _, own in pd.Series(day).groupby(who)], [500.0] * count)
    else:
        latents, histories = customers_of(network.population, np.full(count, 500.0))
    drawn = engine_for(network).sample_posterior(histories, 200, rng)
    for name, truth in (("rate", latents.rate), ("regularity", latents.k), ("lifetime", latents.lifetime)):
        ranks = ((drawn[name] < truth[:, None]).sum(1).numpy() + rng.random(count)) / 201
        assert stats.kstest(ranks, "uniform").pvalue > 0.01, name


def test_a_bad_number_of_draws_gets_one_line(model):
    with pytest.raises(wtyd.WtydError, match="draws=0"):
        model.sample_posterior(log_of({"a": ([], 5.0)}), 0)
