"""The default model takes the additions that a log has, and no others."""

import warnings

import numpy as np
import pandas as pd
import pytest
from examples import QUICK, poisson_shop, train

import wtyd
from wtyd import WtydError, WtydWarning
from wtyd.training.config import compose, preflight

ONLY = dict.fromkeys(("lapses", "season", "anniversary", "dormancy", "cohorts", "correction"), False)
SALES = pd.DataFrame({"start": pd.date_range("2019-02-03", "2020-12-01", freq="67D"), "event": "sale"})
SALES["end"] = SALES["start"] + pd.Timedelta(days=9)
DAYS = np.datetime64("2019-01-01") + np.arange(730)
ON_SALE = ((SALES[["start"]].to_numpy() <= DAYS) & (SALES[["end"]].to_numpy() >= DAYS)).any(0)


def used(summary):
    return {name for name, choice in summary["additions"]["choices"].items() if choice["used"]}


def test_the_plain_model_is_picked_for_its_own_data(model):
    assert not any(choice.used for choice in model._fitted.record.choices.values())
    assert set(model.parameters) == {"s_tau", "r_tau", "s_lambda", "r_lambda", "s_k", "r_k"}


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
def test_lapses_and_a_season_are_found_and_forecast(tmp_path):
    wtyd.simulate(5000, "lapses=true", "season=true", length="3y", seed=2).to_parquet(log := tmp_path / "log.parquet")
    summary = train(log, tmp_path / "run", "data.cutoff=2021-09-30", *QUICK)
    assert used(summary) == {"lapses", "season"}
    truth = np.exp(0.5 * np.cos(2 * np.pi * ((np.arange(12) + 0.5) / 12 - 11 / 12)))
    np.testing.assert_allclose(summary["additions"]["season"]["by_month"], truth / truth.mean(), rtol=0.15)
    assert summary["additions"]["lapses"]["chance"] == pytest.approx(0.18, abs=0.08)
    holdout = summary["holdout"]
    assert holdout["predicted_low"] < holdout["actual"] < holdout["predicted_high"]
    assert holdout["predicted"] == pytest.approx(holdout["actual"], rel=0.08)
    assert all(each["wtyd"]["deviance"] < each["past_pace"]["deviance"] for each in summary["backtests"])
    assert summary["model_error"]["total"] > 0.03  # an error of 0.1 counts as a fourth backtest

    saved = wtyd.load(tmp_path / "run")
    again = saved.predict(log, "92d", "2021-09-30")["expected_purchases"]
    np.testing.assert_allclose(
        again, pd.read_parquet(tmp_path / "run" / "customers.parquet")["expected_purchases"], rtol=1e-4, atol=1e-9
    )
    later = pd.DataFrame({"customer_id": 1, "date": pd.to_datetime(["2031-04-01", "2031-05-01", "2031-05-31"])})
    june, december = (saved.predict(later.assign(date=later["date"] + pd.Timedelta(days=d)), "30d") for d in (0, 183))
    assert december["expected_purchases"][0] > 1.5 * june["expected_purchases"][0]


def test_subscribers_do_not_hide_the_other_customers_promotions():
    first = DAYS[np.random.default_rng(0).integers(0, 600, 100)]
    bills = [
        (-1 - i, pd.Timestamp(day) + pd.DateOffset(months=n)) for i, day in enumerate(first) for n in range(i % 20)
    ]
    bills = pd.DataFrame(bills, columns=["customer_id", "date"]).query("date < '2020-12-31'")
    orders = pd.concat([poisson_shop(400, np.where(ON_SALE, 1.6, 1.0)), bills])
    model = wtyd.fit(orders, *QUICK, **ONLY, calendar=SALES)
    assert model._fitted.population.structure.cycles == ("1mo",)
    assert model._fitted.record.choices["schedules"].used
    (effect,) = model.effects().itertuples()
    assert 1.3 < effect.low < 1.6 < effect.high


def test_the_plain_model_is_picked_where_the_backtests_fit_a_sample():
    model = wtyd.fit(wtyd.simulate(30_000, seed=1), *QUICK, "parameter_intervals.method=none")
    assert not any(choice.used for choice in model._fitted.record.choices.values())


def test_a_random_shop_dated_by_month_does_not_look_regular():
    daily = poisson_shop(3000, 1.0)
    orders = daily.assign(date=daily["date"].to_numpy().astype("datetime64[M]"))
    model = wtyd.fit(orders, *QUICK, **ONLY)
    assert model.parameters["s_k"] / model.parameters["r_k"] == pytest.approx(1, abs=0.15)
    assert model.predict(orders, "12mo")["expected_purchases"].max() <= 12
    with pytest.warns(WtydWarning, match=f"whole months.*{orders.duplicated().sum():,} purchases are merged"):
        model.predict(daily, "12mo")


def test_a_promotions_effect_is_found_and_a_planned_one_changes_the_forecast():
    orders = poisson_shop(1500, np.where(ON_SALE, 1.6, 1.0))
    model = wtyd.fit(orders, *QUICK, renewal="exponential", calendar=SALES)
    (effect,) = model.effects().itertuples()
    assert effect.low < 1.6 < effect.high < 1.2 * effect.low

    with pytest.warns(WtydWarning, match="no event is assumed from then to 2021-01-29"):
        quiet = model.predict(orders, "30d")["expected_purchases"].sum()
    plan = pd.DataFrame({"start": "2020-12-31", "end": "2021-01-29", "event": ["sale", "fair"]})
    with pytest.warns(WtydWarning, match="'fair' never took place in training"):
        planned = model.predict(orders, "30d", calendar=plan)["expected_purchases"].sum()
    assert planned / quiet == pytest.approx(1.57, abs=0.1)


def test_drifting_habits_get_a_correction_that_helps(tmp_path):
    drift = np.exp(np.random.default_rng(1).normal(0, 0.06, (3000, 730)).cumsum(1) - 0.0018 * np.arange(730))
    poisson_shop(3000, drift).to_parquet(log := tmp_path / "log.parquet")
    words = ("data.cutoff=2020-09-30", "renewal=exponential", "parameter_intervals.method=none", *QUICK)
    plain, corrected = (train(log, tmp_path / name, f"{name}=auto", *words) for name in ("whole_periods", "correction"))
    assert used(corrected) == {"correction"}
    assert corrected["holdout"]["rmse"] < 0.95 * plain["holdout"]["rmse"]
    table = pd.read_parquet(tmp_path / "correction" / "customers.parquet")
    assert (table["p_active"] <= table[["p_alive", "expected_purchases"]].min(axis=1) + 1e-12).all()
    assert (table["purchases_low"] <= table["purchases_high"]).all()


def test_nothing_after_the_cutoff_has_a_say():
    orders = poisson_shop(400, 1.0)
    known = orders[orders["date"] <= "2019-10-31"]
    with warnings.catch_warnings(action="ignore", category=WtydWarning):
        first, second = (wtyd.fit(each, *QUICK, cutoff="2019-10-31")._fitted for each in (orders, known))
    assert first.record.backtests == second.record.backtests != []
    assert first.network.population.values() == second.network.population.values()


@pytest.mark.parametrize(
    ("words", "whole", "lapses"),
    [
        ((), True, "auto"),
        (("experiment=wtyd",), False, False),
        (("experiment=pareto_nbd",), False, False),
        (("objective=elbo",), False, False),
        (("renewal=weibull",), False, False),
        (("additions=none",), False, False),
        (("data.period=none",), False, False),
        (("renewal=gamma", "season=true"), True, False),
        (("objective=elbo", "lapses=auto"), True, "auto"),
    ],
)
def test_a_named_model_stays_as_it_is_unless_an_addition_is_asked_for(words, whole, lapses):
    config = preflight.checked(compose(words))
    assert (config["whole_periods"], config["lapses"]) == (whole, lapses)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("season=maybe",), "true, false or auto"),
        (("lapses=true", "whole_periods=false"), "whole periods"),
        (("season=true", "data.period=none"), "data.period"),
    ],
)
def test_additions_that_cannot_be_had_are_refused(words, cause):
    with pytest.raises(WtydError, match=cause):
        preflight.checked(compose(words))


@pytest.mark.parametrize("model_words", [("experiment=pareto_nbd",), ("renewal=exponential", "whole_periods=true")])
def test_fitting_on_everyone_in_several_folds_equals_one_fold(monkeypatch, model_words):
    orders = poisson_shop(900, 1.0)
    whole = wtyd.fit(orders, *QUICK, *model_words)
    monkeypatch.setattr("wtyd.data.sampling.FOLD_CUSTOMERS", 300)
    sampled, streamed = (wtyd.fit(orders, *QUICK, *model_words, f"newton.customers={count}") for count in (300, "all"))
    assert [each._fitted.record.fitted_customers for each in (sampled, streamed)] == [300, 900]
    errors = whole.parameter_intervals()["log_standard_error"]
    off = [
        abs(np.log(pd.Series(each.parameters) / pd.Series(whole.parameters))) / errors for each in (sampled, streamed)
    ]
    assert off[1].max() < 0.5 < off[0].max()


def test_a_weighted_sample_widens_the_intervals_and_is_not_taken_if_the_user_asks_for_everyone(monkeypatch):
    monkeypatch.setattr("wtyd.training.estimation.periodic.FINAL_HISTORIES", (300, 300))
    orders, words = poisson_shop(1500, 1.0), (*QUICK, "renewal=exponential", "season=true")
    sampled, everyone = wtyd.fit(orders, *words), wtyd.fit(orders, *words, "newton.customers=all")
    assert sampled._fitted.record.fitted_customers < 750
    assert everyone._fitted.record.fitted_customers == 1500
    wide, narrow = (each.parameter_intervals()["log_standard_error"]["s_lambda"] for each in (sampled, everyone))
    assert wide > 1.3 * narrow


def test_the_weights_of_a_neural_prior_are_fitted_again_under_the_additions(monkeypatch):
    orders = poisson_shop(600, np.where(np.arange(600) % 2, 2.0, 1.0)[:, None])
    orders["channel"] = np.where(orders["customer_id"] % 2, "web", "shop")
    words = (*QUICK, "renewal=exponential", "season=true", "prior=mlp", "data.covariates=[channel]")

    def log_likelihood():
        return wtyd.fit(orders, *words, "parameter_intervals.method=none").predict(orders)["log_likelihood"].sum()

    retrained = log_likelihood()
    monkeypatch.setattr("wtyd.training.estimation.periodic.retrain_networks", lambda *_: None)
    assert retrained > log_likelihood() + 5
