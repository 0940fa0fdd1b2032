import json
from dataclasses import asdict, replace

import numpy as np
import pyarrow as pa
import pytest
from scipy.optimize import approx_fprime, minimize

from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers, read_customers
from wtyd.data.settings import LogSettings
from wtyd.data.store.prepare import open_store
from wtyd.data.window import Window
from wtyd.errors import WtydError
from wtyd.evaluation.selection.spend import check_spend, learn_spend
from wtyd.model import ParetoLifetime, Weibull
from wtyd.model.population import Population
from wtyd.model.shop import as_retailer, simulate_orders
from wtyd.model.spend import Spend, fit_spend
from wtyd.model.spend.freaks import find_freaks


def spending(p, q, gamma, customers=4000, repeats=2.0):
    rng = np.random.default_rng(0)
    purchases, nu = rng.poisson(repeats, customers), rng.gamma(q, 1 / gamma, customers)
    return purchases, rng.gamma(p * purchases, 1 / nu), p / nu


def test_recovers_the_truth_and_shrinks_towards_it():
    purchases, total, own_mean = spending(6, 4, 15)
    spend, warnings = fit_spend(purchases, total)
    assert (spend.p, spend.q, spend.mean) == pytest.approx((6, 4, 30), rel=0.1)
    assert not warnings
    expected = spend.expected(purchases, total)
    closed_form = spend.p * (spend.gamma + total) / (spend.p * purchases + spend.q - 1)
    assert expected == pytest.approx(closed_form)
    some = purchases > 0
    assert np.abs(expected - own_mean)[some].mean() < np.abs(total[some] / purchases[some] - own_mean[some]).mean()


@pytest.mark.parametrize("q", [0.5, 0.95, 1.03])
def test_stays_finite_and_positive_with_q_near_or_below_one(q):
    purchases, total, _ = spending(0.8, q, 15, repeats=0.2)
    spend, _ = fit_spend(purchases, total)
    expected = spend.expected(purchases, total)
    assert (expected > 0).all()
    assert spend.mean <= 1.5 * (total[purchases > 0] / purchases[purchases > 0]).mean()


def test_one_fixed_price_is_forecast_as_that_price():
    for most in range(2, 40):
        purchases = np.arange(200) % most
        spend, _ = fit_spend(purchases, 9.99 * purchases)
        assert spend.expected(purchases, 9.99 * purchases) == pytest.approx(9.99, rel=1e-3)


def test_warns_when_heavy_buyers_spend_more():
    purchases, total, _ = spending(6, 4, 15)
    assert "correlated" in fit_spend(purchases, total * purchases)[1][-1]


def test_too_few_repeat_buyers_give_no_model_and_say_so():
    spend, warnings = fit_spend(np.array([0, 0, 1]), np.array([0.0, 0.0, 5.0]))
    assert spend is None
    assert "value is left out" in warnings[0]


AUTO = {"first_order": True, "covariates": True, "drift": "auto", "season": "auto"}
SEASON = 0.15 * np.cos(2 * np.pi * (np.arange(12) - 10) / 12)
OPENING = 18262  # 2020-01-01


def shop(days=1096, cutoff=None, drift=0.0, season=0.0, first=1.0, vip=1.0, customers=4000, seed=0):
    """Gamma-Gamma amounts times these factors. Returns the customers, and each one's mean repeat amount."""
    rng = np.random.default_rng(seed)
    counts, born, is_vip = (
        rng.geometric(0.3, customers),
        rng.uniform(0, cutoff or days, customers),
        rng.random(customers) < 0.3,
    )
    owner, start = np.repeat(np.arange(customers), counts), counts.cumsum() - counts
    age = rng.random(len(owner)) * ~np.isin(np.arange(len(owner)), start)
    times = OPENING + born[owner] + age[np.lexsort((age, owner))] * (days - born[owner])
    own = 90 / rng.standard_gamma(4, customers) * np.where(is_vip, vip, 1)
    month = times.astype(int).astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12
    amounts = rng.gamma(6, own[owner] / 6) * np.exp(drift * (times - OPENING) / 365.25 + season * SEASON[month])
    amounts[start] *= first
    window, tier = (
        Window(OPENING + (cutoff or days), OPENING + days),
        pa.table({"tier": np.where(is_vip, "vip", "plain")}),
    )
    return Customers(window, None, counts, times, amounts, tier), own


def learn(customers, coding=Coding(), **settings):  # noqa: B008
    return learn_spend(customers, coding, AUTO | settings)[0]


def test_the_first_order_values_one_time_buyers_at_a_level_of_its_own():
    customers, own = shop(first=0.5)
    spend, once = learn(customers), customers.counts == 1
    expected, first = spend.posterior(customers, Coding())[0], customers.amounts[customers.start]
    best = 6 * (15 + first / 0.5) / (6 + 4 - 1)  # the posterior mean under the truth
    assert np.abs(expected / best - 1)[once].mean() < 0.04
    assert np.abs(expected - own)[once].mean() < 0.65 * np.abs(30 - own)[once].mean()
    assert (spend.p, spend.q, spend.mean, spend.observed["first"]) == pytest.approx((6, 10, 30, 15), rel=0.1)


@pytest.mark.parametrize("first", ["unrelated", 1.0, 0.0, np.nan])
def test_a_first_order_that_says_nothing_is_not_heeded(first):
    customers, _ = shop()
    amounts = customers.amounts
    amounts[customers.start] = np.random.default_rng(1).gamma(2, 9, len(customers)) if first == "unrelated" else first
    plain = fit_spend(*customers.spending())[0].expected(*customers.spending())
    assert learn(customers).posterior(customers, Coding())[0] == pytest.approx(plain, rel=0.06)
    if first in (0, 1):
        assert learn(customers).observed["first"] == first


@pytest.mark.parametrize("tiers", [[9.99], [5.0, 20.0, 99.0]])
def test_subscribers_are_forecast_at_their_own_price(tiers):
    customers, _ = shop(customers=600)
    price = np.resize(tiers, len(customers))
    customers.amounts[:] = price[customers.owner]
    assert learn(customers).posterior(customers, Coding())[0] == pytest.approx(price, rel=0.01)


def test_free_and_unknown_amounts_leave_the_mean_right():
    customers, _ = shop()
    customers.amounts[::10], customers.amounts[1::10] = 0, np.nan
    purchases, total = customers.spending()
    assert learn(customers).posterior(customers, Coding())[0] @ purchases == pytest.approx(total.sum(), rel=0.03)


def test_those_who_order_for_free_are_told_from_those_who_pay():
    (customers, own), rng = shop(), np.random.default_rng(1)
    share = rng.beta(0.3, 0.7, len(customers))
    customers.amounts[customers.is_repeat & (rng.random(len(customers.times)) < share[customers.owner])] = 0
    spend, plain = learn(customers), fit_spend(*customers.spending())[0]
    assert (*spend.free, spend.p, spend.mean) == pytest.approx((0.3, 0.7, 6, 30), rel=0.2)
    ours, theirs = (np.std(each.posterior(customers, Coding())[0] - own * (1 - share)) for each in (spend, plain))
    assert ours < 0.9 * theirs


def test_an_absurd_amount_is_warned_of():
    customers, _ = shop(customers=300)
    assert not learn_spend(customers, Coding(), AUTO)[1]
    customers.amounts[7] = customers.amounts.sum()
    assert f"An order of {customers.amounts[7]:,.2f} on 2020-07-27" in learn_spend(customers, Coding(), AUTO)[1][0]
    repeater = customers.start[customers.counts > 1][-1]
    customers.amounts[[repeater, repeater + 1]] = 3 * customers.amounts[7]  # each shows that the other may be real
    assert "One purchase is 43% of all revenue" in " ".join(learn_spend(customers, Coding(), AUTO)[1])


def test_covariates_move_spend_before_the_first_order_and_after_it():
    customers, own = shop(vip=2.0)
    coding = Coding.learn(customers.attributes, ["tier"])
    spend, coded = learn(customers, coding), coding.encode(pa.table({"tier": ["plain", "vip"]}), 2)
    assert spend.newcomer(coded) == pytest.approx([30, 60], rel=0.06)
    assert "tier vip rather than plain" in spend.sentences[-1]
    errors = [np.abs(learn(customers, each).posterior(customers, each)[0] - own).mean() for each in (coding, Coding())]
    assert errors[0] < errors[1]


@pytest.mark.parametrize(("drift", "season"), [(0.1, 0), (0, 1), (-0.08, 1)])
def test_a_drift_and_a_season_are_found_and_forecast(drift, season):
    customers, _ = shop(days=1461, cutoff=1096, drift=drift, season=season, customers=30_000)
    spend = learn(customers)
    assert spend.prices.drift == pytest.approx(drift, abs=0.015 * bool(drift))
    assert spend.prices.season == (pytest.approx(SEASON, abs=0.05) if season else [])
    later = customers.times > customers.window.cutoff
    forecast = spend.posterior(customers, Coding())[0][customers.owner] * spend.prices.at(customers.times)
    assert forecast[later].sum() == pytest.approx(customers.amounts[later].sum(), rel=0.03)


def test_prices_are_left_alone_where_backtests_give_no_support():
    assert not any(learn(shop(seed=seed, customers=1500)[0]).prices for seed in range(10))
    assert not learn(shop(days=360, drift=0.3)[0]).prices  # within a year it may be a season
    once, _ = shop()
    once.amounts[(once.times > OPENING + 670) & (once.times < OPENING + 730)] *= 1.5
    assert not (prices := learn(once).prices) or not prices.season


def test_additions_can_be_forced_and_turned_off():
    customers, _ = shop(drift=0.1, customers=500)
    assert learn(customers, drift=False, season=True).prices.drift == 0
    plain = replace(learn(customers, **dict.fromkeys(AUTO, False)), observed_large_order=None)
    assert plain == fit_spend(*customers.spending())[0]
    assert learn(shop(days=100, customers=500)[0], drift=True).prices.drift
    with pytest.raises(WtydError, match="needs a year"):
        learn(shop(days=100, customers=500)[0], season=True)
    with pytest.raises(WtydError, match="true, false or auto"):
        check_spend(AUTO | {"drift": "yes"})


def test_nothing_after_the_cutoff_has_a_say():
    customers, _ = shop(cutoff=900, drift=0.1, season=1, customers=1500)
    spend = learn(customers)
    expected = spend.posterior(customers, Coding())[0]
    customers.amounts[customers.times > customers.window.cutoff] *= 50
    assert learn(customers) == spend == Spend.from_plain(json.loads(json.dumps(asdict(spend))))
    assert spend.prices
    assert (spend.posterior(customers, Coding())[0] == expected).all()


def test_the_regressions_gradient_is_that_of_its_loss(monkeypatch):
    def checked(loss, start, **options):
        point = start + np.random.default_rng(0).normal(0, 1, len(start))
        assert loss(point)[1] == pytest.approx(approx_fprime(point, lambda at: loss(at)[0], 1e-6), abs=1e-3)
        calls.append(len(start))
        return minimize(loss, start, **options)

    calls, (customers, _) = [], shop(customers=200, drift=0.2)
    monkeypatch.setattr("scipy.optimize.minimize", checked)
    learn(customers, Coding.learn(customers.attributes, ["tier"]))
    assert max(calls) > 36


def test_a_simulated_log_gives_back_the_spend_that_made_it():
    made = learn(shop(first=0.5, season=1)[0])
    population = as_retailer(Population(Weibull(), ParetoLifetime()))
    with open_store(simulate_orders(population, 6000, 1096, 0, made), LogSettings()) as store:
        (customers,) = read_customers(store, Window.of(store, LogSettings()))
    found = learn(customers)
    assert (found.mean, found.observed["first"]) == pytest.approx((made.mean, made.observed["first"]), rel=0.06)
    assert found.first_order.power == pytest.approx(made.first_order.power, abs=0.15)
    assert found.prices.season == pytest.approx(made.prices.season, abs=0.05)


def test_freaks_are_the_orders_far_above_both_a_large_one_and_the_customers_others():
    rng, counts = np.random.default_rng(0), np.full(400, 4)
    amounts = rng.choice([5.0, 50, 150, 900, 2000, 30_000], (400, 4), p=[0.4, 0.1, 0.15, 0.15, 0.1, 0.1])
    times = np.tile([1.0, 2, 3, 9], 400)  # the last is after the cutoff
    customers = Customers(Window(5.0, 10.0), None, counts, times, amounts.ravel(), pa.table({}))
    second, largest = np.sort(amounts[:, :3])[:, 1:].T
    expected = np.flatnonzero((largest > 100) & (largest > 10 * second))
    assert [freak.place // 4 for freak in find_freaks(customers, 10.0)] == expected.tolist()
