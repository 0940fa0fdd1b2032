"""The mixture with buyers on a schedule, against brute force, its own simulator and a log written out by hand."""

import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import QUICK, ROOT, in_whole_days, network_of, score, theta_of

import wtyd
from wtyd import WtydError
from wtyd.data.histories import Histories
from wtyd.engines.choice import engine_for
from wtyd.engines.options import ForecastOptions
from wtyd.engines.periodic.grids import SharedGrids
from wtyd.evaluation.additions import describe_additions
from wtyd.model import ScheduleMixture
from wtyd.model.schedules.cycles import Cycle, find_cycles
from wtyd.model.schedules.law import SHAPE, TIMINGS
from wtyd.model.schedules.likelihood import ScheduleLikelihood
from wtyd.model.simulation import draw_latents, draw_purchases

reference_for = runpy.run_path(str(ROOT / "benchmarks" / "reference.py"))["reference_for"]
brute = runpy.run_path(str(ROOT / "benchmarks" / "schedule_reference.py"))
TODAY, HORIZON = 1155, 120  # the first of March, 1973
DATES = [
    ["1973-03-01"],
    ["1972-12-20"],
    ["1972-10-31", "1972-11-30", "1972-12-31", "1973-01-31", "1973-02-28"],
    ["1972-08-15", "1972-09-15", "1972-11-16", "1972-12-15"],
    ["1973-01-02", "1973-02-02"],
    [*pd.date_range("1972-11-01", "1973-02-26", freq="7D")],
    ["1972-09-01", "1972-09-10", "1972-10-10", "1972-10-12", "1972-12-26", "1973-02-09"],
]
BOUGHT = [pd.to_datetime(each).to_numpy("datetime64[D]").astype(int).tolist() for each in DATES]
HISTORIES = Histories.of([np.diff(each).tolist() for each in BOUGHT], [TODAY - each[0] for each in BOUGHT])
SETTLED = dict.fromkeys(("lapses", "season", "anniversary", "dormancy", "correction"), False)


def mixture(*additions):
    network = in_whole_days(network_of(), "schedules", *additions, today=TODAY, largest_k=12.0)
    network.population.schedules.shape[list(SHAPE).index("churn_by_skips")] = 0.3
    return network


@pytest.fixture(scope="module")
def members():
    """300 monthly donors, 150 who come every other week, and 550 random buyers, drawn with no code of WTYD's."""
    rng, rows = np.random.default_rng(0), []
    for customer in range(1000):
        first = pd.Timestamp("2021-01-01") + pd.Timedelta(days=int(rng.integers(700)))
        if customer < 450:
            step = pd.DateOffset(months=1) if customer < 300 else pd.DateOffset(weeks=2)
            cycles = np.arange(min(rng.geometric(0.06), 55))
            dates = [first + int(n) * step for n in cycles if n == 0 or rng.random() > 0.05]
        else:
            days = rng.exponential(1 / rng.gamma(3, 1 / 120), 60).cumsum()
            dates = [first, *(first + pd.to_timedelta(days[days < rng.exponential(400)].round(), "D"))]
        rows += [(customer, date) for date in dates]
    return pd.DataFrame(rows, columns=["customer_id", "date"]).query("date <= '2022-12-31'").assign(amount=10.0)


@pytest.fixture(scope="module")
def fitted(members):
    return wtyd.fit(members, *QUICK, **SETTLED)


def test_the_mixture_matches_brute_force():
    network = mixture("lapses", "season")
    found, population = score(network, HISTORIES, ForecastOptions(HORIZON)), network.population
    habit, schedules = reference_for(population, 0, TODAY + HORIZON + 1), brute["schedule_reference_for"](population)
    for i, bought in enumerate(BOUGHT):
        own = habit.answers(bought, TODAY, HORIZON, draws=4000, size=48)
        exact = brute["mixture_answers"](own, schedules, population.schedules.values.item(), bought, TODAY, HORIZON)
        tolerances = {"log_likelihood": 0.02, "p_schedule": 0.003, "p_alive": 0.003, "p_active": 0.015}
        tolerances |= {"expected_purchases": 0.02 + 0.03 * exact["expected_purchases"]}
        for name, tolerance in (tolerances | {"purchases_low": 1, "purchases_high": 1}).items():
            assert found[name][i] == pytest.approx(exact[name], abs=tolerance), (i, name)
    np.testing.assert_allclose(engine_for(network).log_likelihood(HISTORIES), found["log_likelihood"], atol=1e-3)
    np.testing.assert_allclose(engine_for(network).p_alive(HISTORIES), found["p_alive"], atol=1e-4)


def test_rounding_the_silences_of_those_who_have_all_but_left_moves_their_forecasts_little(monkeypatch):
    gaps = [[7.0] * count for count in range(9, 29)]
    histories = Histories.of(gaps, [sum(each) + 601 + 7 * row for row, each in enumerate(gaps)])
    network = mixture()
    network.population.schedules.shape[list(SHAPE).index("pause_odds")] = -9
    network.population.schedules.log_weights[:, len(TIMINGS) :] = -30  # hardly anyone skips a cycle
    rounded = score(network, histories, ForecastOptions(365))["expected_purchases"]
    monkeypatch.setattr("wtyd.engines.schedules.forecast.FAINT", 0.0)
    exact = score(network, histories, ForecastOptions(365))["expected_purchases"]
    assert not torch.equal(rounded, exact)
    np.testing.assert_allclose(rounded, exact, rtol=0.04)


def test_standard_days_rise_and_invert_from_every_date_of_a_leap_cycle():
    month, start, days = Cycle.parse("1mo"), np.arange(-400, 1100)[:, None], np.arange(400)
    lengths = month.standard_days(start, days)
    assert (lengths[:, 0] == 0).all() and (np.diff(lengths) > 0).all()
    assert (month.calendar_days(start, lengths) == days).all()
    assert (month.calendar_days(start, lengths[:, :-1] + 1) == days[1:]).all()


def test_a_newcomers_forecast_and_cohort_curve_match_the_simulator():
    network, rng, count = mixture("season"), np.random.default_rng(0), 40_000
    network.population.schedules.values.data.fill_(0.5)
    latents = draw_latents(network.population, theta_of(network.population, count), rng)
    who, day = draw_purchases(network.population, latents, torch.full((count,), TODAY).double(), TODAY + 301, rng)
    made, early = np.bincount(who) - 1, ((day > TODAY) & (day <= TODAY + 40)).sum() / count
    nobody = torch.zeros(1, 0).double()
    found = score(network, Histories.newborn(nobody), ForecastOptions(300, period_ends=(40, 300)))
    assert found["expected_purchases"].item() == pytest.approx(made.mean(), rel=0.02)
    assert found["variance"].item() == pytest.approx(made.var(), rel=0.05)
    assert found["by_period"][0, 0].item() == pytest.approx(early, rel=0.03)
    assert found["purchases_high"].item() == pytest.approx(np.quantile(made, 0.95), abs=1)
    assert found["discounted_purchases"].item() == pytest.approx(
        (1.1 ** ((TODAY - day[day > TODAY]) / 365.25)).sum() / count, rel=0.02
    )
    curve = engine_for(network).cohort_curve(nobody, np.array([TODAY]), TODAY + np.array([40, 300]))
    np.testing.assert_allclose(curve[0], [early, made.mean()], rtol=0.04)


def test_draws_and_the_far_future_agree_with_the_scores():
    network = mixture()
    engine, near = engine_for(network), score(network, HISTORIES, ForecastOptions(700, discount=0.5))
    drawn = engine.sample_posterior(HISTORIES, 4000, np.random.default_rng(0))
    np.testing.assert_allclose(drawn["alive"].double().mean(1), near["p_alive"], atol=0.02)
    np.testing.assert_allclose(drawn["rate"].mean(1), near["rate"], rtol=0.05)
    left = drawn["lifetime"] - HISTORIES.total_time[:, None]
    np.testing.assert_allclose((left > 700).double().mean(1), near["p_alive_at_horizon"], atol=0.02)
    median = torch.from_numpy(engine.median_lifetime(HISTORIES, near))
    np.testing.assert_allclose((left > median[:, None]).double().mean(1)[median > 0], 0.5, atol=0.04)

    whole = score(network, HISTORIES, ForecastOptions(4000, discount=0.5))["discounted_purchases"]
    later = engine.purchases_after(HISTORIES, near, 700, 0.5)
    np.testing.assert_allclose(later, whole - near["discounted_purchases"], rtol=0.12)


def test_the_backtests_take_schedules_and_the_classes_come_back(fitted, members):
    described = describe_additions(fitted._fitted)
    assert described["choices"]["schedules"] | {"reason": ""} == {"used": True, "forced": False, "reason": ""}
    cycles = pd.DataFrame(described["schedules"]["cycles"]).set_index("cycle")
    assert cycles["share"].to_dict() == pytest.approx({"14d": 0.15, "1mo": 0.3}, abs=0.03)
    assert cycles["skips"].to_dict() == pytest.approx({"14d": 0.05, "1mo": 0.05}, abs=0.02)
    assert cycles["churn"].to_dict() == pytest.approx({"14d": 0.063, "1mo": 0.063}, abs=0.025)

    table = fitted.predict(members).astype({"customer_id": int}).set_index("customer_id").query("frequency >= 3")
    assert ((table["p_schedule"] > 0.5) == (table.index < 450)).mean() > 0.99
    donors, last = table.query("customer_id < 300 and p_alive > 0.8"), members.groupby("customer_id")["date"].max()
    assert set(donors["cycle"]) == {"1mo"} and len(donors) > 100
    due = last[donors.index] + pd.DateOffset(months=1)
    assert (pd.to_datetime(donors["next_purchase"]) == due).mean() > 0.97


def test_a_saved_mixture_answers_the_same_and_simulates_its_classes(fitted, members, tmp_path):
    fitted.save(path := tmp_path / "model.safetensors")
    pd.testing.assert_frame_equal(wtyd.load(path).predict(members), fitted.predict(members))
    again = fitted.predict(wtyd.simulate(1500, model=wtyd.load(path), length="4y"))
    assert again["p_schedule"].mean() == pytest.approx(0.45, abs=0.05)


def test_the_report_shows_the_classes(fitted, members, tmp_path):
    fitted.report(members, path := tmp_path / "report.html")
    page = path.read_text()
    assert "Habits and schedules" in page and '<td class="text">2 weeks</td>' in page


def test_a_covariate_moves_the_chance_of_a_schedule(members):
    by_phone = np.random.default_rng(0).random(1000) < np.where(np.arange(1000) < 450, 0.8, 0.2)
    orders = members.assign(channel=np.where(by_phone[members["customer_id"]], "phone", "web"))
    model = wtyd.fit(orders, *QUICK, **SETTLED, heterogeneity=ScheduleMixture(["1mo", "2w"]), covariates=["channel"])
    new = pd.DataFrame({"customer_id": [1, 2], "date": "2022-12-31", "amount": 10.0, "channel": ["phone", "web"]})
    truth = [0.36 / (0.36 + 0.11), 0.09 / (0.09 + 0.44)]
    np.testing.assert_allclose(model.predict(new, as_of="2022-12-31")["p_schedule"], truth, atol=0.06)


def test_random_buyers_who_prefer_a_weekday_have_no_cycle():
    rng = np.random.default_rng(0)
    gaps = [np.maximum(rng.exponential(40, 12).round(), 1) for _ in range(3000)]
    gaps = [np.where(rng.random(12) < 0.2, 7 * np.ceil(each / 7), each).tolist() for each in gaps]
    histories = Histories.of(gaps, [sum(each) for each in gaps])
    assert find_cycles(replace(histories, now=torch.full((3000,), 19_000.5).double())) == ()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["heterogeneity=schedules", "heterogeneity.cycles=[fortnight]"], "fortnight, which is not a cycle"),
        (["heterogeneity=schedules", "schedules=false"], "disagree"),
        (["heterogeneity=schedules", "data.period=1w"], "whole days, and this one is in weeks"),
    ],
)
def test_a_mixture_that_cannot_be_fitted_is_refused(members, words, message):
    with pytest.raises(WtydError, match=message):
        wtyd.fit(members, *QUICK, *words)


def test_leaving_out_the_habit_of_those_surely_on_a_schedule_changes_no_score(monkeypatch):
    gaps = [[7.0] * count + extra for count in (1, 4, 12, 30, 80) for extra in ([], [3.0, 11.0], [2.0, 40.0] * 8)]
    histories = Histories.of(gaps, [sum(each) + 3 + 40 * (row % 4) for row, each in enumerate(gaps)])
    network, options, skipped = mixture("lapses"), ForecastOptions(HORIZON, period_ends=(30, HORIZON)), []
    network.population.assign({"s_k": 10.0, "r_k": 10.0})
    is_outdone = SharedGrids.is_outdone
    monkeypatch.setattr(SharedGrids, "is_outdone", lambda *given: skipped.append(is_outdone(*given)) or skipped[0])
    quick = score(network, histories, options)
    assert 3 <= skipped[0].sum() < len(gaps)
    monkeypatch.setattr(SharedGrids, "is_outdone", lambda *_: torch.zeros(len(gaps), dtype=torch.bool))
    for name, values in score(network, histories, options).items():
        if name != "habit_rate":  # which has no weight
            np.testing.assert_allclose(quick[name], values, rtol=1e-4, atol=1e-7, err_msg=name)


def test_a_fit_which_counts_equal_gaps_has_the_likelihood_of_scoring():
    population = mixture().population
    likelihood, schedules = ScheduleLikelihood(population.observed(HISTORIES)), population.schedules
    plain = likelihood.by_node(schedules)[0]
    schedules.shape.requires_grad_()
    np.testing.assert_allclose(likelihood.by_node(schedules)[0].detach(), plain, rtol=1e-5)
    assert len(likelihood._counted_gaps[0]) < len(HISTORIES.gaps)
