"""One table drives every check of a renewal law. A new law needs a row: its config, and SciPy's version."""

import math

import mpmath
import numpy as np
import pytest
import torch
from examples import ORDINARY, network_of
from scipy import integrate, optimize, special, stats

import wtyd
from wtyd.model import Gamma, Renewal, Weibull
from wtyd.model.renewal.function import expected_renewals
from wtyd.numerics.incomplete_gamma import log_upper_gamma

SCIPY = {
    "weibull": lambda k: stats.weibull_min(k, scale=1 / special.gamma(1 + 1 / k)),
    "exponential": lambda k: stats.expon(),
    "gamma": lambda k: stats.gamma(k, scale=1 / k),
    "lognormal": lambda k: stats.lognorm(math.log1p(1 / k) ** 0.5, scale=(1 + 1 / k) ** -0.5),
}
LAWS = {name: network_of(f"renewal={name}").population.renewal for name in SCIPY}
CASES = [(name, k) for name in SCIPY for k in ([1.0] if name == "exponential" else [0.5, 1.0, 2.7, 40.0])]
each_law = pytest.mark.parametrize(("name", "k"), CASES)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@each_law
def test_density_survival_and_quantile_match_scipy(name, k):
    law, reference = LAWS[name], SCIPY[name](k)
    tail = np.array([0.9999, 0.9, 0.5, 0.1, 1e-6])
    x = reference.isf(tail)
    assert law.log_density(tensor(x).log(), tensor(k)) == pytest.approx(reference.logpdf(x), abs=1e-8)
    assert law.log_survival(tensor(x).log(), tensor(k)) == pytest.approx(np.log(tail), rel=1e-7)
    assert law.log_quantile(tensor(-np.log(tail)).log(), tensor(k)).exp() == pytest.approx(x, rel=5e-3)


@each_law
def test_mean_is_one_and_variation_matches(name, k):
    law, reference = LAWS[name], SCIPY[name](k)
    assert reference.mean() == pytest.approx(1)
    assert law.squared_variation(tensor(k)).item() == pytest.approx(reference.var())
    assert Renewal.squared_variation(law, tensor([k])).item() == pytest.approx(reference.var(), rel=0.02)
    assert Renewal.information(law, tensor([k])).item() == pytest.approx(law.information(tensor(k)).item(), rel=0.02)


@each_law
def test_likelihood_of_ragged_gaps_is_the_sum_of_densities(name, k):
    law, rate = LAWS[name], 0.03
    gaps = np.split(ORDINARY.gaps.numpy(), ORDINARY.start[1:])
    expected = [(SCIPY[name](k).logpdf(own * rate) + math.log(rate)).sum() for own in gaps]
    nodes = tensor([[k] * 5]), tensor([[[math.log(rate)] * 5]])
    assert law.log_likelihood(ORDINARY, *nodes)[0, 0] == pytest.approx(expected, rel=1e-9)
    assert Renewal.log_likelihood(law, ORDINARY, *nodes)[0, 0] == pytest.approx(expected, rel=1e-9)


@each_law
def test_gradients(name, k):
    law, log_x = LAWS[name], tensor([-0.4, 0.02, 0.15]).requires_grad_()
    for function in (law.log_density, law.log_survival):
        assert torch.autograd.gradcheck(function, (log_x, tensor([k]).requires_grad_()))


@each_law
def test_renewal_function_matches_simulation(name, k):
    x = np.array([0.3, 1.0, 2.5, 12.0])
    arrivals = SCIPY[name](k).rvs((40_000, 60), random_state=0).cumsum(1)
    simulated = (arrivals[..., None] <= x).sum(1).mean(0)
    assert expected_renewals(LAWS[name], tensor(x), tensor([k])) == pytest.approx(simulated, rel=0.015, abs=0.02)


def test_renewal_function_matches_erlangs_closed_form_at_large_counts():
    x = np.array([0.05, 0.7, 3.0, 150.0, 5000.0])
    exact = x - (1 - np.exp(-4 * x)) / 4
    assert expected_renewals(Gamma(), tensor(x), tensor([2.0])) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("shape", [0.05, 0.6, 3.0, 45.0, 700.0])
@pytest.mark.parametrize("multiple", [0.01, 0.9, 1.3, 12.0, 3e3, 1e7])
def test_gamma_survival_and_its_shape_gradient_far_into_the_tail(shape, multiple):
    x = max(shape, 1) * multiple

    def exact(a, at=x):
        return mpmath.log(mpmath.gammainc(a, at, regularized=True))

    a, at = tensor(shape).requires_grad_(), tensor(x).requires_grad_()
    value = log_upper_gamma(a, at)
    value.backward()
    with mpmath.workdps(40):
        assert value.item() == pytest.approx(float(exact(shape)), rel=1e-7, abs=1e-12)
        assert a.grad.item() == pytest.approx(float(mpmath.diff(exact, shape)), rel=1e-5, abs=1e-10)
        assert at.grad.item() == pytest.approx(float(mpmath.diff(lambda y: exact(shape, y), x)), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("k", [0.6, 1.0, 7.0])
def test_gamma_to_weibull_minimizes_the_divergence(k):
    def divergence(shape):
        weibull, gamma = SCIPY["weibull"](shape), SCIPY["gamma"](k)
        x = weibull.isf(np.exp(-np.exp(z := np.linspace(-30, 4, 2000))).clip(max=1 - 1e-16))
        return integrate.trapezoid(np.exp(z - np.exp(z)) * (weibull.logpdf(x) - gamma.logpdf(x)), z)

    best = optimize.minimize_scalar(divergence, bounds=(0.3, 6)).x
    assert wtyd.gamma_to_weibull(k) == pytest.approx(best, rel=1e-3)
    assert wtyd.weibull_to_gamma(wtyd.gamma_to_weibull([k, 2 * k])) == pytest.approx([k, 2 * k])


@pytest.mark.parametrize("mode", ["everyone", 0, True])
def test_an_unknown_regularity_is_refused(mode):
    with pytest.raises(wtyd.WtydError, match="customer, shared, integer"):
        Weibull(mode)
