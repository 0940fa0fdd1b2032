"""The neural head, and what else keeps a forecast from running high."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import QUICK, cdnow, in_whole_days, log_of, network_of, poisson_shop, summary_of, train

import wtyd
from wtyd import WtydError
from wtyd.data.histories import Histories
from wtyd.evaluation.additions import describe_additions
from wtyd.evaluation.backtest.backtester import Backtester
from wtyd.evaluation.selection.head import HeadSelection
from wtyd.heads.base import build_head
from wtyd.heads.neural.inputs import CONTEXT
from wtyd.heads.returners import Returners
from wtyd.predict.fitted import Fitted
from wtyd.predict.record import Choice
from wtyd.training.config import compose

CUTOFF = "2020-09-30"
SIMPLE = (*QUICK, "renewal=exponential", "parameter_intervals.method=none", f"data.cutoff={CUTOFF}")

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """Each customer speeds up or slows down for good, and the large spenders are those who speed up."""
    rng = np.random.default_rng(3)
    growth = rng.choice([-1.0, 1.0], 1500)
    orders = poisson_shop(1500, np.exp(growth[:, None] * (np.arange(730) - 365) / 365))
    amounts = np.exp(3 + 0.7 * growth[orders["customer_id"]] + rng.normal(0, 0.3, len(orders)))
    orders.assign(amount=amounts).to_parquet(path := tmp_path_factory.mktemp("drift") / "orders.parquet")
    return path


@pytest.fixture(scope="module")
def run(log):
    train(log, log.parent / "run", *SIMPLE, "correction=auto")
    return log.parent / "run"


@pytest.fixture(scope="module")
def headless(log):
    train(log, log.parent / "headless", *SIMPLE, "whole_periods=true")
    return log.parent / "headless"


def test_the_neural_head_is_taken_where_it_sees_what_the_linear_one_cannot(run, headless):
    summary = summary_of(run)
    assert "neural head" in summary["additions"]["choices"]["correction"]["reason"]
    ratios = summary["additions"]["head_deviance"]
    assert ratios["neural"] < ratios["linear"] < 1
    assert summary["holdout"]["deviance"] < 0.85 * summary_of(headless)["holdout"]["deviance"]
    assert pd.read_csv(run / "metrics.csv")["head/validation_loss"].notna().sum() >= 3


def test_a_saved_head_answers_as_the_run_did_whoever_else_is_scored(run, log):
    model, orders = wtyd.load(run), pd.read_parquet(log)
    columns = ["expected_purchases", "p_active", "p_alive"]
    everyone = pd.read_parquet(run / "customers.parquet").set_index("customer_id")[columns]
    few = model.predict(orders[orders["customer_id"] % 100 == 0], "91d", CUTOFF).set_index("customer_id")[columns]
    np.testing.assert_allclose(few, everyone.loc[few.index], rtol=1e-3, atol=1e-8)


def test_the_corrected_columns_agree_with_each_other_and_across_horizons(run, log):
    short, long = (wtyd.load(run).predict(log, horizon, CUTOFF) for horizon in ("30d", "1y"))
    for table in (short, long):
        assert (table["p_active"] <= table[["p_alive", "expected_purchases"]].min(axis=1) + 1e-12).all()
        assert (table["purchases_low"] <= table["purchases_high"]).all()
    growing = ["p_active", "expected_purchases", "purchases_high"]
    assert (short[growing] <= long[growing] + 1e-9).all(axis=None)


def test_a_customer_unlike_any_that_it_saw_keeps_the_models_own_forecast(run, headless):
    orders = log_of({"veteran": ([9.0] * 1000, 9005.0), "usual": ([60.0, 30.0, 20.0, 10.0], 130.0)}, CUTOFF)
    corrected, own = (
        wtyd.load(each)
        .predict(orders.assign(amount=40.0), "90d", CUTOFF)
        .set_index("customer_id")["expected_purchases"]
        for each in (run, headless)
    )
    assert corrected["veteran"] == pytest.approx(own["veteran"], rel=1e-6)
    assert corrected["usual"] > 1.1 * own["usual"]


def test_a_head_expects_one_in_a_hundred_back_of_those_whom_the_model_wrote_off(run, headless):
    orders = log_of({"gone": ([4.0] * 12, 448.0)}, CUTOFF).assign(amount=40.0)
    model = wtyd.load(run)
    corrected, own = (each.predict(orders, "100d", CUTOFF).iloc[0] for each in (model, wtyd.load(headless)))
    assert own["p_alive"] < 1e-4
    assert corrected["p_alive"] == pytest.approx(own["p_alive"] + 0.01, rel=1e-3)
    daily = 1 - np.exp(-13 / (448 + model._fitted.structure.span / 10))
    assert corrected["expected_purchases"] == pytest.approx(0.01 * 100 * daily, rel=0.03)
    assert corrected["p_active"] == pytest.approx(0.01 * (1 - (1 - daily) ** 100), rel=0.03)
    months = model.forecast(orders, "100d", as_of=CUTOFF, by="month")["purchases"]
    np.testing.assert_allclose(months, 0.01 * daily * np.array([31, 30, 31, 8]), rtol=0.05)
    path = model.alive_over_time(orders, "gone", as_of=CUTOFF)
    assert path["p_alive"].iloc[-1] == pytest.approx(corrected["p_alive"])


def test_a_customer_whose_end_is_on_record_is_not_expected_back():
    histories = replace(Histories.of([[10.0]] * 2, [300.0] * 2), ended=torch.tensor([20.0, torch.inf]).double())
    structure = in_whole_days(network_of()).population.structure
    assert Returners.of(structure, histories, torch.zeros(2).double(), 0.01).chance.tolist() == [0, 0.01]


def test_recorded_ends_do_not_lower_the_bar_for_a_head(monkeypatch):
    bars = []

    def no_head(*_, plain):
        bars.append(plain)
        return HeadSelection(None, [])

    monkeypatch.setattr("wtyd.training.estimation.head.select_head", no_head)
    orders = poisson_shop(300, 1.0)
    last = orders.groupby("customer_id")["date"].transform("max")
    orders["left"] = (last + pd.Timedelta(days=5)).where(last < "2020-03-01")
    wtyd.fit(orders, *SIMPLE, "correction=auto", "data.ended_column=left")
    assert bars == [True]


@pytest.mark.parametrize("encoder", ["mlp", "gru", "transformer"])
def test_every_encoder_of_a_head_reads_the_order_of_the_gaps_and_the_amounts(encoder):
    reader = build_head(compose([f"encoder={encoder}", "head=neural"])).encoders[0].eval()
    torch.manual_seed(0)
    for weight in reader.parameters():
        torch.nn.init.normal_(weight, std=0.1)
    gaps = [[5.0, 20.0, 80.0, 10.0], [80.0, 20.0, 5.0, 10.0], [5.0, 20.0, 80.0, 10.0]]
    amounts = torch.tensor([10.0] * 10 + [90.0] * 2, dtype=torch.float64)
    histories = Histories.of(gaps, [130.0] * 3).with_amounts(amounts[:3], amounts)
    features = reader.standardized(histories, torch.tensor(30.0, dtype=torch.float64))
    base, reordered, dearer = reader.from_features(features, histories, torch.zeros(3, CONTEXT))
    assert not torch.allclose(base, reordered, atol=1e-5)
    assert not torch.allclose(base, dearer, atol=1e-5)


def test_the_encoder_changes_the_forecast(run, log, tmp_path):
    summary = train(log, tmp_path, *SIMPLE, "head=neural", "encoder=gru", "head.steps=60")
    assert summary["additions"]["head_deviance"]["neural"] < 0.95
    gru, mlp = (pd.read_parquet(each / "customers.parquet")["expected_purchases"] for each in (tmp_path, run))
    assert (gru - mlp).abs().sum() > 0.02 * mlp.sum()


@pytest.mark.parametrize(
    ("words", "cause"), [(("head.steps=0",), "head.steps=0 must be"), (("head.lr=fast",), "head.lr=fast must be")]
)
def test_a_heads_bad_setting_is_named(words, cause):
    with pytest.raises(WtydError, match=cause):
        build_head(compose(["head=neural", *words]))


def test_a_head_that_is_asked_for_on_too_short_a_log_is_refused():
    with pytest.raises(WtydError, match="too short for any"):
        wtyd.fit(poisson_shop(25, 0.3), *QUICK, "head=neural")


def test_errors_are_measured_on_purchases_that_chose_nothing(log, monkeypatch):
    chosen_on, measured_on, before = [], [], Backtester.before

    def spy(backtester, backtest):
        chosen_on.append(backtest.origin.customers.window.cutoff)
        return before(backtester, backtest)

    def model_error(fitted, backtests):
        measured_on.extend(each.origin.customers.window.end for each in backtests)

    monkeypatch.setattr(Backtester, "before", spy)
    monkeypatch.setattr("wtyd.training.estimation.periodic.model_error", model_error)
    wtyd.fit(log, *SIMPLE, "whole_periods=true")
    assert measured_on and max(measured_on) <= min(chosen_on)


def test_later_cohorts_that_buy_less_are_found_and_new_customers_are_like_the_latest():
    born = np.random.default_rng(0).integers(0, 600, 3000)  # as `poisson_shop` draws them
    truth = ((0.05 + born / 730) / 0.55) ** -0.5
    orders = poisson_shop(3000, truth[:, None])
    words = (*QUICK, "renewal=exponential", "parameter_intervals.method=none")
    model, flat = (wtyd.fit(orders, *words, "whole_periods=true", cohorts=each) for each in ("auto", False))
    assert model._fitted.population.cohorts.values.item() == pytest.approx(-0.5, abs=0.08)

    alive = (1 + np.arange(1, 366) / 900) ** -1.5
    expected = (2 / 60) * (1.05 / 0.55) ** -0.5 * alive.sum()
    newcomer, average = (each.predict_new(horizon="365d")["expected_purchases"].item() for each in (model, flat))
    assert newcomer == pytest.approx(expected, rel=0.12)
    assert average > 1.4 * expected

    first_day = np.datetime64("2019-01-01").astype(float)
    curve = model._fitted.renewal_engine.cohort_curve(
        torch.zeros(1, 0).double(), *(first_day + np.array([[60], [425]]))
    )
    assert curve.item() == pytest.approx((2 / 60) * ((0.05 + 60 / 730) / 0.55) ** -0.5 * alive.sum(), rel=0.12)


def test_a_new_customer_of_cdnow_is_forecast_as_its_customers_began():
    orders = cdnow()
    model = wtyd.fit(orders, *QUICK, cutoff="1997-09-30", correction=True)
    days = orders[["customer_id", "date"]].drop_duplicates()
    age = (days["date"] - days.groupby("customer_id")["date"].transform("min")).dt.days
    actual = age.between(1, 273).sum() / days["customer_id"].nunique()
    assert model.predict_new(horizon="39w")["expected_purchases"].item() == pytest.approx(actual, rel=0.15)


def test_no_seed_changes_the_default(log):
    first, second = (wtyd.fit(log, *SIMPLE, "correction=auto", "head.steps=20", seed=seed) for seed in (1, 2))
    forecasts = (each.predict(log, "90d", CUTOFF)["expected_purchases"] for each in (first, second))
    np.testing.assert_allclose(*forecasts, rtol=1e-6)


@pytest.mark.parametrize(("span", "warned"), [(60.0, True), (3000.0, False)])
def test_the_summary_says_when_a_pause_cannot_be_told_from_leaving(span, warned):
    choices = dict.fromkeys(("lapses", "season"), Choice(True, True, "as set"))
    fitted = Fitted(in_whole_days(network_of(), "lapses", span=span), {}).with_record(choices=choices)
    assert any("too short to tell from leaving" in line for line in describe_additions(fitted)["sentences"]) == warned
