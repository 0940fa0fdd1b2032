"""Value, its interval and the rest of a customer's life, against simulated futures and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import CUTOFF, customers_of, network_of, score
from scipy.integrate import quad
from scipy.special import betaln, hyperu
from scipy.stats import nbinom

import wtyd
from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.engines.renewal import remaining
from wtyd.model.spend import PriceIndex, Spend
from wtyd.predict import value
from wtyd.predict.fitted import Fitted

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
DECAY = np.log(1.1) / 365.25
FEW = Histories.of([[], [20.0], [41.0, 35.0, 52.0], [9.0] * 15], [15, 40, 150, 140])


@pytest.mark.parametrize("shop", [{}, {"r_lambda": 60.0, "r_tau": 2500.0}], ids=["fickle", "loyal"])
def test_intervals_and_median_lifetimes_cover_as_stated(shop):
    rng, network, options = np.random.default_rng(0), network_of(**shop), ForecastOptions(180.0)
    age = rng.uniform(1, 200, 2000)
    latents, whole = customers_of(network.population, age + options.horizon)
    past = whole.until(torch.from_numpy(age))
    scores, owner = score(network, past, options), whole.owner.numpy()
    wait = whole.elapsed.numpy() - age[owner]
    for p, q in (6, 4), (1.5, 2.5), (500, 4):
        spend, amounts = Spend(p, q, 15, 15 * p / (q - 1)), rng.gamma(p, 15 / rng.standard_gamma(q, len(age))[owner])
        seen = [np.bincount(owner, each * (wait <= 0), len(age)) for each in (1, amounts)]
        actual = np.bincount(owner, amounts * (wait > 0) * np.exp(-DECAY * wait), len(age))
        found = value.value_columns(spend, spend.expected(*seen), spend.shape(seen[0]), 0, scores, options)
        low, high = found["clv_low"], found["clv_high"]
        assert (actual > high)[high > 0].mean() == pytest.approx(0.05, abs=0.017)
        assert (actual < low).mean() == pytest.approx(0.05 * (low > 0).mean(), abs=0.015)
        assert ((low <= actual) & (actual <= high)).mean() > 0.885
    median = remaining.median_lifetime(network.population, past, scores)
    assert ((median > 0) == (scores["p_alive"] > 0.5).numpy()).all()
    assert (latents.lifetime.numpy() - age > median)[median > 0].mean() == pytest.approx(0.5, abs=0.035)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.98])
def test_a_regular_who_may_leave_has_a_long_lower_tail(level):
    rng, spend, tails = np.random.default_rng(0), Spend(6, 20, 95, 30), [(1 - level) / 2, (1 + level) / 2]
    count = np.minimum(rng.poisson(26, 10**5), rng.geometric(0.008, 10**5))
    worth = rng.gamma(6 * count, 95 / rng.standard_gamma(20, len(count)))
    low, high = np.quantile(count, tails)
    scores = {"p_active": 1, "expected_purchases": count.mean(), "discounted_purchases": count.mean()}
    scores |= {"variance": count.var(), "purchases_low": low, "purchases_high": high}
    scores = {name: torch.tensor([each], dtype=torch.float64) for name, each in scores.items()}
    found = value.value_columns(spend, np.array([30]), np.array([20]), 0, scores, ForecastOptions(1, interval=level))
    outside = [(worth < found["clv_low"]).mean(), (worth > found["clv_high"]).mean()]
    assert outside == pytest.approx([tails[0]] * 2, rel=0.2, abs=0.007)


def unlimited(network, discount=0.1):
    """Discounted purchases, as `clv_unlimited` has them."""
    scores = score(network, FEW, ForecastOptions(value.EXACT_DAYS, discount))
    later = remaining.purchases_after(network.population, FEW, scores, value.EXACT_DAYS, discount)
    return scores["discounted_purchases"].numpy() + later, scores


def test_pareto_nbds_unlimited_value_is_the_closed_form():
    network, age = network_of("experiment=pareto_nbd", s_tau=0.6, r_tau=80.0), 80 + FEW.total_time.numpy()
    found, scores = unlimited(network)
    pace = scores["p_alive"].numpy() * (4 + FEW.frequency.numpy()) / (190 + FEW.total_time.numpy())
    assert found == pytest.approx(pace * age * hyperu(1, 2 - 0.6, DECAY * age), rel=0.01)
    with pytest.raises(wtyd.WtydError, match="infinite"):
        unlimited(network, discount=0)
    found, scores = unlimited(network_of("experiment=pareto_nbd", s_tau=1.1, r_tau=80.0), discount=0)
    assert found == pytest.approx((scores["p_alive"] * scores["rate_if_alive"]).numpy() * age / 0.1, rel=0.01)


def test_a_lifetime_that_ends_at_a_purchase_has_its_value_and_its_median():
    network = network_of("experiment=bg_nbd", a=0.8, b=2.4, s_lambda=0.25, r_lambda=30.0)
    (found, scores), count = unlimited(network), np.arange(5000)
    median = remaining.median_lifetime(network.population, FEW, scores)
    for i, (x, age, alive) in enumerate(
        zip(FEW.frequency.tolist(), FEW.total_time.tolist(), scores["p_alive"].tolist(), strict=True)
    ):
        stays = alive * np.exp(betaln(0.8, 2.4 + x + count) - betaln(0.8, 2.4 + x))

        def lasting(days, shape, age=age, stays=stays):  # the count is negative binomial
            return stays @ nbinom.pmf(count, shape, (30 + age) / (30 + age + days))

        exact = quad(lambda days, x=x: lasting(days, 1.25 + x) * np.exp(-DECAY * days), 0, 3e4, epsrel=1e-4)[0]
        assert found[i] == pytest.approx(exact * (0.25 + x) / (30 + age), rel=0.02)
        assert lasting(median[i], 0.25 + x) == pytest.approx(0.5, abs=0.015)


@pytest.fixture(scope="module")
def few(orders):
    return orders[orders.customer_id <= 150]


def test_margin_scales_value_and_not_revenue(model, few):
    whole, third = (model.predict(few, "90d", CUTOFF, margin=margin, unlimited=True) for margin in (None, 0.3))
    values = ["clv", "clv_low", "clv_high", "clv_unlimited", "value_at_risk"]
    pd.testing.assert_frame_equal(third, whole.assign(**0.3 * whole[values]))
    assert whole.clv_unlimited.sum() > 1.5 * whole.clv.sum()
    assert model.predict_new(margin=0.3).clv[0] == pytest.approx(0.3 * model.predict_new().clv[0])
    for settings, message in ({"margin": 30}, "0.3 for 30%"), ({"horizon": "inf"}, "unlimited=true"):
        with pytest.raises(wtyd.WtydError, match=message):
            model.predict(few, **settings)


def test_prices_reach_every_figure_at_each_purchases_date(model, few):
    fitted: Fitted = model._fitted
    doubled_in_march = PriceIndex(611, [590, 640], season=(np.log(2) * (np.arange(12) == 2)).tolist())
    few = few[few.date.dt.month != 3]  # so that the past reads the same to both
    plain, priced = (
        wtyd.Model(replace(fitted, spend=replace(fitted.spend, prices=each))) for each in (None, doubled_in_march)
    )
    before, after = (each.forecast(few, "365d", CUTOFF, by="month").revenue for each in (plain, priced))
    np.testing.assert_allclose(after / before, 1 + (np.arange(12) == 2), rtol=0.003)  # scaled to `predict`'s total
    rows = priced.predict(few, "365d", CUTOFF, discount=0)
    assert rows.clv.sum() == pytest.approx(rows.expected_purchases @ rows.expected_spend)
    assert rows.clv.sum() == pytest.approx(after.sum(), rel=1e-5)
    assert priced.evaluate(few, CUTOFF, "2021-12-31")["predicted_revenue"] == pytest.approx(rows.clv.sum(), rel=1e-3)
    pd.testing.assert_frame_equal(
        priced.predict(few[few.customer_id == rows.customer_id[3]], "365d", CUTOFF, discount=0),
        rows[3:4].reset_index(drop=True),
        rtol=1e-4,
    )
