"""The exact posterior against integrals and simulations that share no code with it."""

import numpy as np
import pytest
import torch
from examples import ORDINARY, customers_of, network_of, score, theta_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.inference.posterior.proposal import SinhArcsinh
from wtyd.model.renewal.censored import CensoredITT

SPARSE = {"s_tau": 0.5, "r_tau": 40.0, "s_lambda": 0.9, "r_lambda": 35.0, "s_k": 4.0, "r_k": 2.0}


def brute_force(gaps, total, theta):
    """p(D), P(alive) and the mean of k, by a plain grid over k, the rate and the moment of leaving."""
    k, rate = np.geomspace(0.1, 14, 70)[:, None, None], np.geomspace(1e-7, 1, 260)[:, None]
    gap = stats.weibull_min(k, scale=1 / (rate * special.gamma(1 + 1 / k)))
    prior = stats.gamma.pdf(k, theta["s_k"], scale=1 / theta["r_k"]) * k
    prior = prior * stats.gamma.pdf(rate, theta["s_lambda"], scale=1 / theta["r_lambda"]) * rate
    weight = prior[..., 0] * gap.pdf(gaps).prod(-1) * np.log(k[1, 0, 0] / k[0, 0, 0]) * np.log(rate[1, 0] / rate[0, 0])
    life, last = stats.lomax(theta["s_tau"], scale=theta["r_tau"]), sum(gaps)
    waits = (total - last) * np.linspace(0, 1, 151) ** 2
    alive = weight * gap.sf(total - last)[..., 0] * life.sf(total)
    both = alive + weight * integrate.simpson(gap.sf(waits) * life.pdf(last + waits), x=waits)
    return np.log(both.sum()), alive.sum() / both.sum(), both.sum(1) @ k.ravel() / both.sum()


def test_likelihood_p_alive_and_regularity_match_brute_force():
    scores = score(network_of(**SPARSE), ORDINARY, ForecastOptions(30.0))
    for i, gaps in enumerate(np.split(ORDINARY.gaps.numpy(), ORDINARY.start[1:])):
        log_likelihood, p_alive, k = brute_force(gaps, ORDINARY.total_time[i].item(), SPARSE)
        assert scores["log_likelihood"][i] == pytest.approx(log_likelihood, abs=5e-3)
        assert scores["p_alive"][i] == pytest.approx(p_alive, abs=2e-3)
        assert scores["regularity"][i] == pytest.approx(k, rel=5e-3)


@pytest.mark.parametrize(("count", "r_k"), [(100, 0.5), (100, 0.01), (50_000, 2.0)])
def test_identical_gaps_match_a_one_dimensional_integral(count, r_k):
    # With k in the hundreds the rate is pinned, so it integrates out as a Gamma function.
    network, gap = network_of(s_k=2.0, r_k=r_k), 7.0
    k = np.linspace(0.4, 2, 4000) * count / r_k
    rate = 1 / (gap * special.gamma(1 + 1 / k))
    log_joint = stats.gamma.logpdf(k, 2, scale=1 / r_k) + stats.gamma.logpdf(rate, 4, scale=1 / 190) + np.log(rate / k)
    log_joint += count * np.log(k / gap / count) + special.gammaln(count)
    expected = special.logsumexp(log_joint) + np.log(k[1] - k[0]) + stats.lomax.logsf(count * gap, 1.5, scale=130)
    found = network.log_likelihood(Histories.of([[gap] * count], [count * gap]))
    assert found.item() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("parts", [(), ("renewal=lognormal", "lifetime=mbg")])
def test_the_posterior_is_calibrated_on_simulated_customers(parts):
    network = network_of(*parts)
    latents, histories = customers_of(network.population, np.random.default_rng(0).uniform(0, 400, 6000))
    scores = score(network, histories, ForecastOptions(30.0))
    alive = (latents.lifetime > histories.total_time) & (latents.most_repeats > histories.frequency)
    for name, truth in (("p_alive", alive.double()), ("rate", latents.rate), ("regularity", latents.k)):
        for third in scores[name].argsort().chunk(3):
            error = (scores[name] - truth)[third]
            assert error.mean().abs() < 3.5 * error.std() / len(third) ** 0.5 + 1e-3 * truth.mean()


def test_the_score_is_the_gradient_of_the_likelihood():
    network, step = network_of(**SPARSE), 0.1
    _, gradient = network.log_likelihood_gradient(ORDINARY, fine=True)
    for i, nudge in enumerate(step * torch.eye(6, dtype=torch.float64)):
        up, down = (network.log_likelihood_gradient(ORDINARY, sign * nudge, fine=True)[0] for sign in (1, -1))
        assert gradient[:, i] == pytest.approx((up - down) / (2 * step), rel=0.02, abs=5e-3)


def test_the_collapsed_bound_lies_just_below_the_likelihood():
    network, copies = network_of(**SPARSE), 2000
    histories = ORDINARY[torch.arange(5).repeat(copies)]
    noise = network.objective.noise(len(histories), torch.Generator().manual_seed(0))
    bound = network.objective.terms(network.encode(histories), noise).bound.detach().view(copies, 5)
    exact = network.log_likelihood(ORDINARY)
    assert (bound.logsumexp(0) - np.log(copies)) == pytest.approx(exact, abs=0.03)  # unbiased for p(D)
    assert -0.1 < (bound.mean(0) - exact).mean() < 0


def test_the_predictive_density_of_silence_is_the_chance_of_no_purchase():
    network = network_of(**SPARSE)
    later = Histories(**(vars(ORDINARY[torch.arange(5)]) | {"total_time": ORDINARY.total_time + 60}))
    p_active = score(network, ORDINARY, ForecastOptions(60.0))["p_active"]
    assert network.log_predictive(ORDINARY, later).exp() == pytest.approx(1 - p_active, abs=3e-3)


@given(st.floats(-2, 2), st.floats(-2, 2), st.floats(0.6, 2.5))
def test_the_proposal_density_is_that_of_its_draws(log_scale, skew, tail):
    bell = SinhArcsinh(*torch.tensor([0.3, log_scale, skew, tail], dtype=torch.float64))
    normal = torch.linspace(-4, 4, 9, dtype=torch.float64, requires_grad=True)
    value, log_density = bell.transform(normal)
    (slope,) = torch.autograd.grad(value.sum(), normal)
    expected = stats.norm.logpdf(normal.detach()) - slope.log().numpy()
    assert log_density.detach() == pytest.approx(expected)
    assert bell.log_density(value).detach() == pytest.approx(expected)


@pytest.mark.parametrize("law", ["weibull", "gamma", "lognormal"])
@pytest.mark.parametrize("choices", [(1, 1, 1, 2, 3), (1,) * 50 + (40,), (7,) * 200 + (8,), (0.001, 0.001, 30)])
def test_50000_purchases_that_fit_no_law_match_laplaces_approximation(law, choices):
    gaps, network = np.random.default_rng(0).choice(np.array(choices, float), 50_000), network_of(f"renewal={law}")
    histories, population = Histories.of([gaps.tolist()], [gaps.sum()]), network.population
    theta = theta_of(population, 1)

    def depth(logs):
        log_k, log_rate = torch.as_tensor(logs)
        gap = CensoredITT(population.renewal, log_k.exp().view(1, 1), log_rate.view(1, 1, 1), histories.silence)
        return -population.log_joint(theta, histories, gap)[0].sum()

    start, options = [0, -np.log(gaps.mean())], {"xatol": 1e-7, "fatol": 1e-5}
    peak = optimize.minimize(lambda logs: depth(logs).item(), start, method="Nelder-Mead", options=options)
    step = 1e-5 * np.eye(2)
    slope = [torch.autograd.functional.jacobian(depth, torch.from_numpy(peak.x + at)) for at in (*step, *-step)]
    curvature = (torch.stack(slope[:2]) - torch.stack(slope[2:])) / 2e-5
    expected = np.log(2 * np.pi) - peak.fun - curvature.logdet().item() / 2
    assert network.log_likelihood(histories).item() == pytest.approx(expected, abs=0.02)
