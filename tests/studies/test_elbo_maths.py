"""The Weibull factors, the ELBO and the paper's closed forms, against SciPy and numerical integration."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from examples import score
from scipy import integrate, special, stats

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.errors import WtydError
from wtyd.inference.objectives.elbo import Elbo
from wtyd.inference.objectives.weibull_factor import WeibullFactor
from wtyd.model.simulation import Latents
from wtyd.studies.methods import configure
from wtyd.training.preparation import start_network

THETA = {"s_tau": 2.0, "r_tau": 5.0, "s_lambda": 3.0, "r_lambda": 1.5, "s_k": 7.0, "r_k": 4.0}
GAPS = [[], [0.4, 0.7], [0.5, 0.3, 0.6, 0.45, 0.55]]
NOW = [0.8, 1.9, 2.5]
HISTORIES = Histories.of(GAPS, NOW)
SHAPES = [0.4, 1.0, 6.0]


def tensor(value):
    return torch.tensor(value, dtype=torch.float64)


def law_of(factor, row=...):
    return stats.weibull_min(factor.shape.detach()[row].item(), scale=(-factor.log_rate).exp().detach()[row].item())


def gap_law(k, rate):
    return stats.weibull_min(k, scale=1 / (rate * special.gamma(1 + 1 / k)))


def nodes_of(law, count):
    return law.ppf((np.arange(count) + 0.5) / count)


def estimate(network, **settings):
    objective = Elbo(**settings)
    with torch.no_grad():
        noise = objective.noise(len(HISTORIES), torch.Generator().manual_seed(0))
        return objective.terms(network.encode(HISTORIES), noise).bound.numpy()


@pytest.fixture(scope="module")
def network():
    """Untrained, with factors that are neither wild nor the posterior."""
    network = start_network(configure("elbo", 0), HISTORIES)
    network.population.assign(THETA)
    with torch.no_grad():
        network.encoder.offset.copy_(torch.tensor([1.4, 1.1, -0.4, 0.7, -0.3, 0.1]))
    return network


@pytest.fixture(scope="module")
def laws(network):
    """Each customer's SciPy laws of k, the rate and the lifetime that remained at the last purchase."""
    q = network.objective.factors(network.encode(HISTORIES))
    return [[law_of(factor, row) for factor in (q.k, q.rate, q.remaining)] for row in range(len(HISTORIES))]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_factor_is_scipys_weibull(shape):
    factor = WeibullFactor(tensor(shape), tensor(-0.3))
    law, x = law_of(factor), tensor([0.2, 1.0, 1.7])
    np.testing.assert_allclose(factor.log_density(x.log()), law.logpdf(x))
    np.testing.assert_allclose(factor.cumulative_hazard(x.log()), -law.logsf(x))
    np.testing.assert_allclose(factor.log_draw(x).exp(), law.isf((-x).exp()))
    assert factor.mean().item() == pytest.approx(law.mean())
    assert factor.entropy().item() == pytest.approx(law.entropy())


@pytest.mark.parametrize("shape", SHAPES)
def test_kl_to_a_gamma_is_its_integral(shape):
    factor = WeibullFactor(tensor(shape), tensor(-0.3))
    law, gamma = law_of(factor), stats.gamma(3.0, scale=1 / 1.5)
    integral = law.expect(lambda x: law.logpdf(x) - gamma.logpdf(x))
    assert factor.kl_to_gamma(tensor(3.0), tensor(1.5)).item() == pytest.approx(integral, rel=1e-6)


@pytest.mark.parametrize("settings", [{}, {"rao_blackwell": False}, {"stratified": False}])
def test_every_estimator_gives_the_elbo(network, laws, settings):
    priors = stats.gamma(7.0, scale=1 / 4.0), stats.gamma(3.0, scale=1 / 1.5), stats.lomax(2.0, scale=5.0)
    expected = []
    for gaps, now, own in zip(GAPS, NOW, laws, strict=True):
        k, rate, remaining = np.meshgrid(*(nodes_of(law, 100) for law in own), sparse=True)
        law, last = gap_law(k, rate), sum(gaps)
        terms = [law.logpdf(gap) for gap in gaps] + [law.logsf(np.minimum(remaining, now - last))]
        terms += [prior.logpdf(x) for prior, x in zip(priors, (k, rate, last + remaining), strict=True)]
        expected.append(sum(term.mean() for term in terms) + sum(law.entropy() for law in own))
    np.testing.assert_allclose(estimate(network, draws=100_000, trim=0, **settings), expected, atol=0.03)


def test_log_q_is_the_density_of_the_three_factors(network):
    q, remaining = network.objective.factors(network.encode(HISTORIES)), tensor([0.3, 2.0, 0.7])
    latents = Latents(tensor([0.8, 1.5, 3.0]), tensor([1.1, 2.0, 1.7]), HISTORIES.recency + remaining, remaining)
    pairs = ((q.k, latents.k), (q.rate, latents.rate), (q.remaining, remaining))
    expected = [sum(law_of(factor, row).logpdf(values[row]) for factor, values in pairs) for row in range(3)]
    np.testing.assert_allclose(network.objective.log_q(network.encode(HISTORIES), latents).detach(), expected)


def test_the_elbo_lies_below_the_exact_likelihood(network):
    assert (estimate(network, draws=20_000, trim=0) < network.log_likelihood(HISTORIES).numpy()).all()


def test_stratified_noise_has_one_draw_in_every_stratum():
    strata = (Elbo(draws=8).noise(5, torch.Generator().manual_seed(0)) * 8).long()
    assert (strata.sort(1).values == torch.arange(8)[:, None]).all()
    assert not strata[0].equal(strata[1])


def test_trimming_keeps_the_most_extreme_noise_inside_the_papers_range(network):
    encoded, noise = network.encode(HISTORIES), tensor([0.0, 1.0])[:, None].expand(3, 2, 3)
    trimmed = Elbo(draws=2, trim=0.01).terms(encoded, noise)
    by_hand = Elbo(draws=2, trim=0).terms(encoded, 0.01 + 0.98 * noise)
    torch.testing.assert_close(trimmed.bound, by_hand.bound)


@pytest.mark.parametrize("rao_blackwell", [True, False])
def test_gradients(network, rao_blackwell):
    objective, encoded = Elbo(draws=3, rao_blackwell=rao_blackwell), network.encode(HISTORIES)
    noise, population = objective.noise(3, torch.Generator().manual_seed(0)), network.population

    def bound(code, coordinates):
        return objective.terms(replace(encoded, code=code, theta=population.theta(coordinates)), noise).bound

    inputs = (encoded.code, population.coordinates(HISTORIES))
    assert torch.autograd.gradcheck(bound, [each.detach().clone().requires_grad_() for each in inputs])


def test_p_alive_and_the_renewal_theory_forecast_are_the_papers(network, laws):
    horizon = 2.0
    scores = score(network, HISTORIES, ForecastOptions(horizon, variational=True, renewal_theory=True))
    for row, (_, rate, remaining) in enumerate(laws):
        silence = NOW[row] - sum(GAPS[row])
        alive, time_alive = remaining.sf(silence), integrate.quad(remaining.sf, silence, silence + horizon)[0]
        assert scores["p_alive"][row].item() == pytest.approx(alive)
        assert scores["renewal_theory_purchases"][row].item() == pytest.approx(rate.mean() * time_alive, rel=2e-3)

    # Strictly the bound is infinite, for k near zero. Only the last customer's k keeps well away from there.
    bound = alive * np.mean([gap_law(each, 1).moment(2) for each in nodes_of(laws[-1][0], 500)])
    assert scores["renewal_theory_bound"][-1].item() == pytest.approx(bound, rel=0.01)


@pytest.mark.parametrize("later", [[[], [], []], [[1.0], [0.9, 0.4], [0.5, 0.6]]])
def test_the_predictive_density_is_the_papers(network, laws, later):
    ends = [now + 1.2 for now in NOW]
    whole = Histories.of([gaps + more for gaps, more in zip(GAPS, later, strict=True)], ends)
    expected = []
    for gaps, more, now, end, own in zip(GAPS, later, NOW, ends, laws, strict=True):
        k, rate, remaining = np.meshgrid(*map(nodes_of, own, (30, 30, 600)), sparse=True)
        law, last = gap_law(k, rate), sum(gaps)
        leaves, final = last + remaining, last + sum(more)
        density = np.prod([law.pdf(gap) for gap in more], axis=0) * law.sf(np.minimum(leaves, end) - final)
        density = np.where(leaves < now, not more, (leaves > final) * density / law.sf(now - last))
        expected.append(np.log(density.mean()))
    np.testing.assert_allclose(network.log_predictive(HISTORIES, whole, variational=True), expected, atol=0.03)


@pytest.mark.parametrize("setting", ["max_shape=1", "rao_blackwell=2", "stratified=yes", "trim=0.5", "draws=0"])
def test_bad_settings_are_named(setting):
    with pytest.raises(WtydError, match=f"objective.{setting} "):
        configure("elbo", 0, f"objective.{setting}")
