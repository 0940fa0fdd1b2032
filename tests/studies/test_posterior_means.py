import numpy as np
import pytest
from scipy import integrate, stats

from wtyd.data.histories import Histories
from wtyd.studies.methods import configure
from wtyd.studies.posterior_means import LONGEST, exact_means
from wtyd.training.preparation import start_network


@pytest.mark.parametrize("s_tau", [0.6, 3.0])
def test_poisson_means_match_integration_over_the_lifetime(s_tau):
    gaps, now = [[], [0.1, 0.2], [0.02] * 20, [0.3, 0.3, 0.35]], 1.0
    histories = Histories.of(gaps, [now] * len(gaps))
    network = start_network(configure("collapsed", 0, "renewal=exponential"), histories)
    network.population.assign({"s_tau": s_tau, "r_tau": 2.5, "s_lambda": 4.0, "r_lambda": 0.5})
    means = exact_means(network.population, histories, network.posteriors(histories))

    def mean(value, own):
        def posterior(tau, value):  # with the rate integrated out
            return value(tau) * stats.lomax.pdf(tau, s_tau, scale=2.5) * (0.5 + min(tau, now)) ** -(4 + len(own))

        spans = [(sum(own), now), (now, now + LONGEST), (now + LONGEST, np.inf)]
        total, mass = (sum(integrate.quad(posterior, *s, args=(f,))[0] for s in spans) for f in (value, np.ones_like))
        return total / mass

    for row, own in enumerate(gaps):
        lifetime = mean(lambda tau: min(tau, now + LONGEST), own)
        rate = (4 + len(own)) * mean(lambda tau: 1 / (0.5 + min(tau, now)), own)
        assert means["lifetime"][row].item() == pytest.approx(lifetime, rel=5e-3)
        assert means["rate"][row].item() == pytest.approx(rate, rel=5e-3)
