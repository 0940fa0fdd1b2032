"""Each rule by which the backtests choose, on stand-ins for backtests whose figures are set by hand."""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from examples import in_whole_days, network_of

from wtyd.data.histories import Histories
from wtyd.data.periods import Periods
from wtyd.evaluation.backtest.errors import model_error
from wtyd.evaluation.selection import rules
from wtyd.evaluation.selection.additions import SCREENING_STEPS, select_additions
from wtyd.evaluation.selection.head import Trial, select_head
from wtyd.evaluation.selection.level import log_level
from wtyd.heads import Examples, Head
from wtyd.inference.parallel import ProcessGroup
from wtyd.model.structure import Structure
from wtyd.predict.record import Choice

CUSTOMERS = 10_000
SIGNS = np.resize([1.0, -1.0], CUSTOMERS)
ACTUAL = np.resize([1.0, 1.0, 3.0, 3.0], CUSTOMERS)
MONTHS = np.array([1200.0, 800.0])
AUTO = dict.fromkeys(SCREENING_STEPS, "auto")


def backtest(*, gain=0.0, expected=2.0, actual=ACTUAL, monthly=1000.0, months=MONTHS, years_seen=2.0):
    """`gain` is the mean log predictive density, in standard errors. `expected` and `monthly` are the forecasts."""
    origin = SimpleNamespace(
        rows=np.arange(len(actual)), actual=actual, monthly=months, years_seen=years_seen, customers=None
    )
    forecast = SimpleNamespace(expected=expected + 0 * actual, monthly=monthly + 0 * months)
    log_predictive = (SIGNS + gain / CUSTOMERS**0.5) * (gain != 0)
    return SimpleNamespace(origin=origin, forecast=forecast, log_predictive=log_predictive, processes=ProcessGroup())


def accepted(name, **candidate):
    origin = {key: candidate[key] for key in ("months", "years_seen") if key in candidate}
    return rules.judge(name, [backtest(**origin)], [backtest(**candidate)]).accepted


@pytest.mark.parametrize(
    ("name", "period", "span", "additions", "obstacle"),
    [
        ("season", 1, 360, (), "too short"),
        ("season", 1, 365, (), None),
        ("anniversary", 1, 540, (), "too short"),
        ("anniversary", 1, 550, (), None),
        ("season", 182, 2000, (), "periods are too long"),
        ("anniversary", 182, 2000, (), "periods are too long"),
        ("season", 91, 2000, (), None),
        ("lapses", 365, 100, (), None),
        ("dormancy", 1, 2000, ("season",), "no lapses"),
        ("dormancy", 1, 100, ("lapses",), None),
    ],
)
def test_an_addition_is_tried_only_on_a_log_that_could_show_it(name, period, span, additions, obstacle):
    structure = Structure(Periods(days=period), today=0.0, span=span, typical_gap=30.0, additions=additions)
    found = rules.obstacle(name, structure)
    assert obstacle in found if obstacle else found is None


@pytest.mark.parametrize(
    ("name", "gain", "taken"),
    [
        ("lapses", 0.5, True),
        ("lapses", -0.5, False),
        ("anniversary", 2.6, True),
        ("anniversary", 2.4, False),
        ("dormancy", 2.6, True),
        ("dormancy", 2.4, False),
    ],
)
def test_lapses_need_any_gain_in_timing_and_the_others_a_clear_one(name, gain, taken):
    assert accepted(name, gain=gain) == taken


def test_origins_that_repeat_the_same_gains_are_no_more_evidence_than_one():
    same = [backtest(gain=2.0)] * 3
    assert rules.standard_errors(same, [each.log_predictive for each in same]) == pytest.approx(2.0)


def test_a_season_must_take_a_fifth_off_the_months_error():
    months = 100 * MONTHS  # so many purchases that chance is negligible

    def explaining(share):
        forecast = months.mean() + (1 - math.sqrt(1 - share)) * (months - months.mean())
        return rules.judge("season", *([backtest(months=months, monthly=each)] for each in (months.mean(), forecast)))

    assert explaining(0.23).accepted
    assert not explaining(0.17).accepted


def test_a_season_that_chance_could_explain_is_refused_however_well_it_fits():
    small = MONTHS / 5  # a flat forecast's deviance is 16
    verdict = rules.judge("season", *([backtest(months=small, monthly=each)] for each in (small.mean(), small)))
    assert not verdict.accepted and "chance" in verdict.reason
    assert accepted("season", monthly=MONTHS)


def test_a_season_is_judged_at_origins_with_a_year_behind_them_or_failing_that_nine_months():
    def verdict(*years_and_forecasts):
        without = [backtest(years_seen=years) for years, _ in years_and_forecasts]
        candidate = [backtest(years_seen=years, monthly=monthly) for years, monthly in years_and_forecasts]
        return rules.judge("season", without, candidate)

    right, wrong = MONTHS, MONTHS[::-1]
    assert verdict((1.1, right), (0.9, wrong)).accepted
    assert verdict((0.9, right), (0.7, wrong)).accepted
    assert verdict((0.7, right)) == (False, "no backtest has enough of a year before it")


@pytest.mark.parametrize("name", ["lapses", "season", "anniversary", "dormancy"])
def test_an_addition_that_harms_the_customers_forecasts_is_refused(name):
    def tilted(tilt):  # away from what each customer did, which adds about twice `tilt` to the deviance
        return accepted(name, gain=5.0, monthly=MONTHS, expected=2 - tilt * (ACTUAL - 2))

    assert tilted(0.003)
    assert not tilted(0.008)


def test_harm_is_forgiven_if_it_is_only_to_the_total_or_if_the_total_makes_up_for_it():
    assert accepted("lapses", gain=5.0, expected=3.0)
    tilted = backtest(gain=5.0, expected=2 - 0.05 * (ACTUAL - 2))
    assert rules.judge("lapses", [backtest(expected=3.0)], [tilted]).accepted


def test_a_trend_over_cohorts_needs_any_gain_in_the_customers_forecasts():
    assert accepted("cohorts", expected=2 + 0.01 * (ACTUAL - 2))
    assert not accepted("cohorts", gain=5.0, expected=2 - 0.001 * (ACTUAL - 2))


SMOOTH, JAGGED = np.linspace(1, 12, 12) / 6.5, np.resize([0.3, -0.3], 12)


def level(*log_errors, shocks=JAGGED, shift=0.0):
    """In each backtest the months' errors grow evenly to twice that of the total, and `shocks` are added to them."""
    return log_level(
        [
            backtest(expected=2 * math.exp(-error), months=1000 * np.exp(error * SMOOTH + shocks))
            for error in log_errors
        ],
        shift,
    )


def test_the_total_falls_by_the_usual_decline_but_by_no_more_than_the_backtests_strayed():
    assert level(0.0, 0.0) == pytest.approx(0)
    assert level(0.03, -0.03) == pytest.approx(-0.03, abs=0.002)
    assert level(0.3, -0.3) == pytest.approx(-0.08, abs=0.002)


def test_a_bias_lasts_if_it_grew_steadily_and_not_if_shocks_could_explain_it():
    assert level(0.25, 0.25, shocks=0) == pytest.approx(0.25, abs=0.015)
    assert level(-0.4, -0.4, shocks=0) == pytest.approx(-0.4, abs=0.015)
    assert level(0.25, 0.25) == pytest.approx(-0.08, abs=0.01)
    assert level(0.05, 0.25, 0.45, shocks=0) < 0.02  # the origins disagree


def test_the_heads_view_of_todays_customers_counts_only_beside_a_large_and_steady_bias():
    assert level(0.25, 0.25, shocks=0, shift=0.1) == pytest.approx(0.33, abs=0.02)
    assert level(0.01, 0.01, shocks=0, shift=0.1) == level(0.01, 0.01, shocks=0)
    assert level(0.25, 0.25, shift=0.1) == pytest.approx(-0.08, abs=0.01)


def test_a_bias_that_chance_or_the_refits_sample_could_explain_is_none():
    assert rules.bias([backtest(expected=2.5, actual=ACTUAL[:20])]) == 0
    assert rules.bias([backtest(expected=2 * 1.04)]) == 0


class Scripted:
    """A backtester in which each addition gains what the test says: `fit` in nats before the origin, `timing` after."""

    processes = ProcessGroup()

    def __init__(self, fit, timing, *, finer_fit=None, origins=2, stride=1, on_schedule=0.5):
        self.fit, self.timing, self.finer_fit, self.on_schedule = fit, timing, finer_fit or fit, on_schedule
        self.origins, self.stride, self.backtested = [backtest().origin] * origins, stride, []
        for origin in self.origins:
            origin.past = Histories.of([[]] * CUSTOMERS, [10.0] * CUSTOMERS)

    def rolling_origins(self, population):
        return self.origins

    def at(self, network, origin, *, steps=None, precision=None, curvature=None):
        additions = network.population.structure.additions
        nats = self.finer_fit if precision and not precision.rough else self.fit
        made = backtest(monthly=MONTHS if "season" in additions else 1000.0)
        for name in additions:
            made.log_predictive = made.log_predictive + backtest(gain=self.timing.get(name, 0)).log_predictive
        made.log_likelihood = np.full(CUSTOMERS, sum(nats.get(name, 0) for name in additions) / CUSTOMERS)
        made.forecast.monthly_on_schedule = self.on_schedule * made.forecast.monthly
        made.origin, made.population = origin, network.population
        made.fit = SimpleNamespace(network=network, converged=steps is None, curvature=None, stride=self.stride)
        return made

    def following(self, first, origins):
        self.backtested.append(first)
        return [first, *(self.at(first.fit.network, origin) for origin in origins[1:])]

    def beside(self, first, without):
        return self.following(first, [each.origin for each in without])


@pytest.fixture(scope="module")
def plain():
    return in_whole_days(network_of())


def chosen(network, backtester, **asked):
    selection = select_additions(network, backtester, AUTO | asked)
    used = {name for name, choice in selection.choices.items() if choice.used}
    assert set(selection.network.population.structure.additions) == used
    return used


@pytest.mark.parametrize(
    "real",
    [(), ("lapses",), ("season",), ("anniversary",), ("lapses", "dormancy"), ("lapses", "season", "anniversary")],
)
def test_exactly_the_additions_that_help_are_chosen_and_kept_together(plain, real):
    assert chosen(plain, Scripted(dict.fromkeys(real, 100), dict.fromkeys(real, 5))) == set(real)


def test_an_addition_that_fits_the_past_but_not_the_future_is_left_out(plain):
    assert not chosen(plain, Scripted({"lapses": 100, "anniversary": 100}, {"lapses": -1, "anniversary": 1}))


@pytest.mark.parametrize(
    ("period", "cycles", "gain", "reason"),
    [
        (1, ("1mo",), 2.6, "it foretold"),
        (1, ("1mo",), 2.4, "it did not clearly"),
        (1, (), 5, "hardly anyone"),
        (7, ("1mo",), 5, "the log is not in whole days"),
    ],
)
def test_schedules_need_whole_days_a_cycle_that_is_kept_and_a_clear_gain(plain, period, cycles, gain, reason):
    network = in_whole_days(plain, periods=Periods(days=period), cycles=cycles)
    choice = select_additions(network, Scripted({"schedules": 100}, {"schedules": gain}), AUTO).choices["schedules"]
    assert choice.reason.startswith(reason)
    assert choice.used == (reason == "it foretold")


@pytest.mark.parametrize(("gaps", "first"), [([7.0] * 6, "schedules"), ([3.0, 18.0, 10.0, 11.0], "lapses")])
def test_schedules_are_tried_before_lapses_where_many_gaps_are_on_a_cycle(plain, gaps, first):
    backtester = Scripted({"lapses": 100, "schedules": 100}, {"lapses": 5, "schedules": 5})
    past = Histories.of([gaps] * 20, [50.0] * 20)
    backtester.origins[0].past = Histories(**vars(past) | {"now": torch.full((20,), 1000.0).double()})
    assert chosen(in_whole_days(plain, cycles=("1w",)), backtester) == {"lapses", "schedules"}
    assert backtester.backtested[1].population.structure.additions == (first,)


@pytest.mark.parametrize(("share", "others"), [(0.94, {"season"}), (0.96, set())])
def test_nothing_more_is_tried_where_nearly_all_purchases_are_on_a_schedule(plain, share, others):
    backtester = Scripted({"schedules": 100, "season": 100}, {"schedules": 5}, on_schedule=share)
    assert chosen(in_whole_days(plain, cycles=("1mo",)), backtester) == {"schedules", *others}


def test_dormancy_is_not_taken_without_lapses(plain):
    assert not chosen(plain, Scripted({"dormancy": 100}, {"dormancy": 5}))


@pytest.mark.parametrize(("nats", "backtested"), [(4.0, False), (6.5, True)])
def test_a_trend_over_cohorts_must_gain_more_than_the_grids_error(plain, nats, backtested):
    chosen(plain, backtester := Scripted({"cohorts": nats}, {}))
    assert len(backtester.backtested) == 1 + backtested


@pytest.mark.parametrize(("nats", "stride", "taken"), [(5.5, 1, True), (4.5, 1, False), (5.5, 2, False)])
def test_an_addition_must_fit_better_than_its_values_would_by_chance(plain, nats, stride, taken):
    backtester = Scripted({"anniversary": nats}, {"anniversary": 5}, stride=stride)  # which has three values
    assert bool(chosen(plain, backtester)) == taken
    assert len(backtester.backtested) == 1 + taken


def test_a_candidate_is_fitted_to_the_end_before_it_is_judged(plain):
    assert chosen(plain, backtester := Scripted({"lapses": 100}, {"lapses": 5}))
    assert all(each.fit.converged for each in backtester.backtested)


@pytest.mark.parametrize(("hint", "taken"), [(1.5, True), (0.5, False)])
def test_a_hint_of_lapses_earns_a_second_look_on_a_finer_grid(plain, hint, taken):
    assert bool(chosen(plain, Scripted({}, {"lapses": hint}, finer_fit={"lapses": 100}))) == taken


def test_the_users_word_overrules_the_backtests(plain):
    backtester = Scripted({"lapses": 100}, {"lapses": 5})
    assert chosen(plain, backtester, lapses=False, anniversary=True) == {"anniversary"}


def test_without_backtests_only_forced_additions_are_taken(plain):
    assert chosen(plain, Scripted({"lapses": 100}, {"lapses": 5}, origins=0), season=True) == {"season"}


class ByGroup(Head):
    """Learns a factor for each group. Its inputs are the customers' numbers."""

    def __init__(self, groups):
        super().__init__()
        self.groups = groups
        self.logs = torch.zeros(CUSTOMERS, dtype=torch.float64)

    def learn(self, examples):
        for each in examples:
            groups = self.groups[each.inputs]
            actual, expected = (groups.bincount(part, CUSTOMERS) for part in (each.actual, each.expected))
            self.logs = ((actual + 1) / (expected + 1)).log()

    def forward(self, inputs):
        return self.logs[self.groups[inputs]]


def select(plain=False, **groups):
    """Among heads that each know the customers by their own `groups`."""
    numbers = torch.arange(CUSTOMERS)
    expected = torch.full((CUSTOMERS,), 2.0, dtype=torch.float64)
    examples = Examples(numbers, numbers, expected, expected / 3, torch.tensor(ACTUAL))
    candidates = {name: partial(ByGroup, torch.tensor(each).long()) for name, each in groups.items()}
    return select_head(candidates, [examples], SimpleNamespace(processes=ProcessGroup()), plain)


KNOWING, MEMORIZING = ACTUAL, np.arange(CUSTOMERS)
HALF_KNOWING = np.where(np.arange(CUSTOMERS) < CUSTOMERS / 2, ACTUAL, 0)


def test_a_head_is_taken_if_it_helps_customers_whom_it_did_not_learn_from():
    assert select(only=KNOWING).best.head.logs.any()
    assert select(only=MEMORIZING).best is None


def test_the_head_with_the_lowest_deviance_is_taken_and_the_simpler_of_two_alike():
    assert select(simple=HALF_KNOWING, rich=KNOWING).best.name == "rich"
    assert select(simple=KNOWING, rich=KNOWING).best.name == "simple"


@pytest.mark.parametrize(
    ("lead", "plain", "taken"), [(2.6, True, True), (2.4, True, False), (0.1, False, True), (-0.1, False, False)]
)
def test_a_heads_gain_must_be_clear_for_the_plain_model_and_any_will_do_for_another(monkeypatch, lead, plain, taken):
    trial = Trial("only", None, SIGNS + lead / CUSTOMERS**0.5, 0.99)
    monkeypatch.setattr("wtyd.evaluation.selection.head.try_head", lambda *_: trial)
    assert (select(plain, only=KNOWING).best is trial) == taken


def test_a_richer_head_is_spared_only_where_nothing_hints_at_a_flaw_in_the_model():
    assert len(select(plain=True, simple=MEMORIZING, rich=KNOWING).trials) == 1
    assert select(plain=False, simple=MEMORIZING, rich=KNOWING).best.name == "rich"


def test_the_models_error_is_the_backtests_miss_beyond_chance():
    def error(*factors, used=(), actual=ACTUAL):
        choices = {name: Choice(name in used, False, "") for name in ("lapses", "correction")}
        fitted = SimpleNamespace(spend=None, record=SimpleNamespace(choices=choices))
        return model_error(fitted, [backtest(expected=2 * factor, actual=actual) for factor in factors])

    assert error(math.exp(0.3), math.exp(-0.4)).total == pytest.approx(math.sqrt(0.25 / 2), abs=1e-3)
    assert error(1.0).month == pytest.approx(math.sqrt((math.log(1.2) ** 2 + math.log(0.8) ** 2) / 2), abs=5e-3)
    assert error(1.1, actual=ACTUAL[:20]).total == 0
    assert error(1.0, 1.0, 1.0, used=["lapses"]).total == pytest.approx(math.sqrt(0.1**2 / 4), abs=1e-3)
    assert error(1.0, 1.0, used=["correction"]).total == pytest.approx(math.sqrt(0.2**2 / 2), abs=1e-3)
