"""One table drives every check of a lifetime. A new one needs a row: parameters, and its survival function."""

import math

import numpy as np
import pytest
import torch
from examples import ORDINARY, network_of, theta_of
from scipy import integrate, special, stats

from wtyd.model import TimedLifetime, Weibull
from wtyd.model.renewal.censored import CensoredITT

SLOPES = {f"slope_tau_{i}": 1.4 for i in range(4)}
TIMED = {
    "monotone": ({"unit_tau": 150.0, "level_tau": 1.0, "shape_tau": 1.4}, stats.weibull_min(1.4, scale=150)),
    "pareto": ({"s_tau": 2.5, "r_tau": 300.0}, stats.lomax(2.5, scale=300)),
    "exponential": ({"scale_tau": 150.0}, stats.expon(scale=150)),
    "weibull": ({"shape_tau": 0.7, "scale_tau": 150.0}, stats.weibull_min(0.7, scale=150)),
    "neural": ({"unit_tau": 150.0, "level_tau": 1.0, **SLOPES}, stats.weibull_min(1.4, scale=150)),
}
COUNTED = {"bg": stats.betanbinom(1, 3.5, 6.0, loc=1), "mbg": stats.betanbinom(1, 3.5, 6.0)}


def lifetime_of(name, customers, **parameters):
    population = network_of(f"lifetime={name}", **parameters).population.requires_grad_(False)
    return population.lifetime, theta_of(population, customers)


@pytest.mark.parametrize("name", TIMED)
def test_timed_lifetimes_match_scipy(name):
    parameters, reference = TIMED[name]
    lifetime, theta = lifetime_of(name, 3, **parameters)
    time = torch.tensor([0.5, 90.0, 900.0], dtype=torch.float64)
    expected = reference.logsf(time + 30) - reference.logsf(time)
    assert lifetime.log_survival(theta, time, torch.tensor(30.0)) == pytest.approx(expected)
    assert lifetime.log_density(theta, time) == pytest.approx(reference.logpdf(time), abs=1e-6)
    for quantile in (lifetime.quantile, lambda *a: TimedLifetime.quantile(lifetime, *a)):
        assert quantile(theta, torch.from_numpy(-reference.logsf(time))) == pytest.approx(time, rel=1e-6)
    assert lifetime.mean(theta)[0] == pytest.approx(reference.mean(), rel=1e-4)
    lasted = integrate.quad(reference.sf, 90, 455)[0] / reference.sf(90)
    assert lifetime.days_alive(theta, time, 365.0)[1] == pytest.approx(lasted, rel=1e-4)


@pytest.mark.parametrize("name", COUNTED)
def test_counted_lifetimes_match_scipy(name):
    lifetime, theta = lifetime_of(name, 4, a=3.5, b=6.0)
    repeats = torch.tensor([-1.0, 0.0, 1.0, 12.0], dtype=torch.float64)
    assert lifetime.log_stays(theta, repeats).exp() == pytest.approx(COUNTED[name].sf(repeats))
    assert lifetime.mean_purchases(theta, repeats)[0] == pytest.approx(COUNTED[name].mean())
    tail = torch.tensor([0.99, 0.5, 0.2, 0.01], dtype=torch.float64)
    assert lifetime.sample(theta, -tail.log())[1].tolist() == COUNTED[name].isf(tail).tolist()


@pytest.mark.parametrize("name", TIMED)
@pytest.mark.parametrize("k", [0.6, 2.0, 60.0])
def test_integrating_the_lifetime_out_matches_quadrature_over_the_moment_of_leaving(name, k):
    parameters, life = TIMED[name]
    lifetime, theta = lifetime_of(name, 5, **parameters)
    gap = stats.weibull_min(k, scale=40 / special.gamma(1 + 1 / k))
    nodes = (torch.tensor(k).double(), torch.full((5,), -math.log(40)).double())
    alive, gone = lifetime.log_censored(theta, ORDINARY, CensoredITT(Weibull(), *nodes, ORDINARY.silence, nodes=12))
    for i, (last, now) in enumerate(zip(ORDINARY.recency.tolist(), ORDINARY.total_time.tolist(), strict=True)):
        left = integrate.quad(lambda at, t=last: life.pdf(at) * gap.sf(at - t), last, now, points=[min(last + 40, now)])
        assert gone[i].exp() == pytest.approx(left[0], rel=2e-3)
        assert alive[i].exp() == pytest.approx(life.sf(now) * gap.sf(now - last))


@pytest.mark.parametrize("name", [*TIMED, *COUNTED])
def test_the_joint_density_has_right_gradients(name):
    population = network_of(f"lifetime={name}", "renewal.regularity=shared").population
    log_rate = torch.full((1, 1, 5), -3.5, dtype=torch.float64, requires_grad=True)

    def joint(coordinates, log_rate):
        theta = population.theta(coordinates.expand(5, -1))
        gap = CensoredITT(population.renewal, theta["k"][None], log_rate, ORDINARY.silence, dtype=torch.float64)
        return population.log_joint(theta, ORDINARY, gap)

    assert torch.autograd.gradcheck(joint, (population.intercept.detach().requires_grad_(), log_rate))


def test_a_heavy_tail_has_an_infinite_mean():
    lifetime, theta = lifetime_of("pareto", 1, s_tau=0.5)
    assert lifetime.mean(theta).item() == TimedLifetime.mean(lifetime, theta).item() == math.inf


def test_the_neural_lifetime_is_monotone_whatever_its_slopes():
    lifetime, theta = lifetime_of("neural", 1, slope_tau_0=8.0, slope_tau_1=0.05, slope_tau_2=5.0, slope_tau_3=0.05)
    curve = lifetime.log_survival(theta, torch.zeros(1), torch.logspace(-2, 5, 300).double())
    assert (np.diff(curve) < 0).all()
