"""The Python interface, as an analyst uses it."""

import os
import random
import sys
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from examples import AWKWARD, CUTOFF, QUICK, cdnow, log_of, run
from hydra import compose, initialize_config_dir

import wtyd
from wtyd.model.shop import RETAIL
from wtyd.predict.customers import cache

pytestmark = pytest.mark.filterwarnings("ignore:.*(first bought after|for today|of the rows):wtyd.WtydWarning")


def test_the_default_fit_converges_and_its_intervals_hold_the_truth(model):
    intervals = model.parameter_intervals()
    assert model.converged
    for name, truth in RETAIL.items():
        assert abs(np.log(intervals.estimate[name] / truth)) < 3 * intervals.log_standard_error[name]
    assert intervals.identified.all()


def test_the_papers_model_on_cdnow_matches_pareto_ggg_and_fits_as_well_as_pareto_nbd():
    orders = cdnow()
    model = wtyd.fit(orders, "experiment=wtyd", cutoff="1997-09-30")
    checked = model.evaluate(orders, "1997-09-30", "1998-06-30")
    assert checked["actual"] == 1882
    assert checked["rmse"] == pytest.approx(1.607, rel=0.005)  # BTYDplus's MCMC, by benchmarks/pareto_ggg.R
    # Fader and Hardie's -9595.0, from weeks to days for the 2,457 repeats. Pareto/NBD is the limit of equal k = 1.
    assert checked["log_likelihood"] == pytest.approx((-9595.0 - 2457 * np.log(7)) / 2357, abs=0.003)
    assert not model.parameter_intervals().identified["s_k"]  # everyone's k is near one
    assert model.lifetime_purchases()["monte_carlo"] == np.inf


def test_predict_summarizes_each_history(model):
    orders = pd.DataFrame(
        {"customer_id": ["007", "007", "007", "7"], "date": ["2024-01-01", "2024-01-11", "2024-01-11", "2024-01-21"]}
    )
    found = model.predict(orders, as_of="2024-01-31").set_index("customer_id")
    assert found.loc["007", ["frequency", "recency", "total_time"]].tolist() == [1, 10, 30]
    assert found.loc["7", ["frequency", "recency", "total_time"]].tolist() == [0, 0, 10]
    assert (found.next_purchase > "2024-01-31").all()


def test_awkward_customers_get_sensible_answers(model):
    found = model.predict(log_of(AWKWARD), period=None).set_index("customer_id")
    assert found.p_alive["one purchase, long ago"] < 0.01
    assert found.p_alive["ten years of silence"] < 1e-4
    assert found.p_alive["first seen on the last day"] == pytest.approx(1)
    assert found.p_alive["221 purchases, the last at 103.4 of 103.6 weeks"] > 0.99
    assert found.regularity["100 identical gaps"] > 20
    assert found.rate["100 identical gaps"] == pytest.approx(1 / 7, rel=0.02)


def test_evaluate_agrees_with_predict(model, orders):
    checked, predicted = model.evaluate(orders, CUTOFF, "2021-12-31"), model.predict(orders, "365d", CUTOFF)
    daily = orders.groupby(["customer_id", "date"], as_index=False).amount.sum()
    later = daily[(daily.date > CUTOFF) & (daily.date <= "2021-12-31") & daily.customer_id.isin(predicted.customer_id)]
    actual = later.groupby("customer_id").size().reindex(predicted.customer_id, fill_value=0).to_numpy()
    error = predicted.expected_purchases - actual
    assert checked["actual"] == actual.sum()
    assert (checked["mae"], checked["rmse"]) == pytest.approx((error.abs().mean(), (error**2).mean() ** 0.5))
    assert checked["mae"] < checked["naive_mae"]
    assert checked["coverage"] >= 0.9
    assert checked["predicted_low"] < checked["actual"] < checked["predicted_high"]
    assert checked["customers"] + checked["customers_after_cutoff"] == 1500
    # As in training: purchases merged by day, averaged by customer.
    assert checked["actual_spend"] == pytest.approx(later.groupby("customer_id").amount.mean().mean())


@pytest.mark.filterwarnings("ignore:The model was trained up to")
def test_evaluate_scores_once_whatever_the_models_horizon(model, orders, monkeypatch):
    monkeypatch.setitem(model._fitted.config, "horizon", "30d")
    horizons, score = set(), cache.score
    for module in ("wtyd.evaluation.holdout", "wtyd.predict.customers.cache"):
        monkeypatch.setattr(f"{module}.score", lambda *a, **k: horizons.add(k["options"].horizon) or score(*a, **k))
    assert model.evaluate(orders.head(2000), "2019-06-30", "2019-09-30")["days"] == 92
    assert horizons == {92}


@pytest.mark.parametrize("device", ["cuda:99", "meta", "abacus"])
def test_a_device_that_is_not_there_gets_one_line(model, orders, device):
    with pytest.raises(wtyd.WtydError, match=f"^device={device} is not on this machine.* Use cpu"):
        model.predict(orders, device=device)
    assert model.device == torch.device("cpu")


def test_a_table_says_its_date_and_a_warning_points_at_the_caller(model, orders):
    with pytest.warns(wtyd.WtydWarning, match="first bought after") as caught:
        assert model.predict(orders, as_of="2019-02-01").attrs["as_of"] == "2019-02-01"
    assert {warning.filename for warning in caught} == {__file__}


def test_value_is_spend_times_discounted_purchases(model, orders):
    plain, discounted = (model.predict(orders, "1y", discount=rate) for rate in (0, 0.2))
    np.testing.assert_allclose(plain.clv, plain.expected_spend * plain.expected_purchases, rtol=1e-5, atol=1e-12)
    assert 1 / 1.2 < discounted.clv.sum() / plain.clv.sum() < 0.97


@pytest.mark.parametrize(("by", "periods", "first_end"), [("week", 53, "2021-01-07"), ("month", 12, "2021-01-31")])
def test_the_forecast_by_period_adds_up(model, orders, by, periods, first_end):
    table, predicted = model.forecast(orders, "365d", CUTOFF, by=by), model.predict(orders, "365d", CUTOFF)
    assert (len(table), table.end[0], table.days.sum()) == (periods, pd.Timestamp(first_end), 365)
    assert table.purchases.sum() == pytest.approx(predicted.expected_purchases.sum())
    assert table.revenue.sum() == pytest.approx((predicted.expected_purchases * predicted.expected_spend).sum())
    half = model.predict(orders, f"{table.days[: periods // 2].sum()}d", CUTOFF).expected_purchases.sum()
    assert table.purchases[: periods // 2].sum() == pytest.approx(half, rel=0.02)


def test_p_alive_over_time_jumps_at_purchases_and_ends_at_the_prediction(model):
    orders = log_of({"a": ([30, 40], 160), "b": ([], 0)})
    path = model.alive_over_time(orders, "a")
    assert path.p_alive[path.purchase].tolist() == pytest.approx([1, 1, 1])
    assert path.p_alive.iloc[-1] == pytest.approx(model.predict(orders).p_alive[0])
    assert (path.p_alive.diff()[~path.purchase & (path.date == path.date.dt.normalize())] < 0).all()
    with pytest.raises(wtyd.WtydError, match="Customer c has no purchase"):
        model.alive_over_time(orders, "c")


def test_twelve_months_are_a_year_even_in_weekly_data(orders):
    weekly = wtyd.fit(orders, *QUICK, period="1w")
    year = weekly.predict(orders, "12mo")
    assert year.equals(weekly.predict(orders, "365.25d"))
    assert year.frequency.sum() == len(orders.groupby(["customer_id", orders.date.dt.to_period("W")])) - 1500
    with pytest.raises(wtyd.WtydError, match="unit"):
        weekly.predict(orders, 12)


def test_31_mostly_one_time_customers_converge():
    rng = np.random.default_rng(0)
    histories = {i: ([], float(rng.integers(5, 300))) for i in range(26)}
    histories |= {26 + i: (rng.integers(5, 60, i + 1).astype(float).tolist(), 290.0) for i in range(5)}
    model = wtyd.fit(log_of(histories))
    assert model.converged
    assert 0 < model.predict(log_of(histories)).expected_purchases.sum() < 31


def test_a_fit_that_is_cut_short_says_so(orders):
    with pytest.warns(wtyd.WtydWarning, match="has not converged"):
        assert not wtyd.fit(orders, "experiment=wtyd", *QUICK, "newton.steps=1").converged


def test_refunds_nullable_integers_and_arrow_tables(model, orders):
    refunds = orders.iloc[::50].assign(amount=-5.0, date=lambda rows: rows.date + pd.Timedelta(days=1))
    refunds = refunds[
        ~refunds.set_index(["customer_id", "date"]).index.isin(orders.set_index(["customer_id", "date"]).index)
    ]
    messy = pd.concat([orders, refunds]).astype({"customer_id": "Int64", "amount": "Float64"})
    expected = model.predict(orders)
    with pytest.warns(wtyd.WtydWarning, match="refund"):
        assert model.predict(messy).equals(expected)
    assert model.predict(pa.Table.from_pandas(orders)).equals(expected)


def test_a_log_that_starts_in_mid_business_is_warned_of(orders):
    loyal = wtyd.simulate(1000, length="4y", parameters={"r_tau": 2000.0})
    with pytest.warns(wtyd.WtydWarning, match="mid-business"):
        wtyd.fit(loyal[loyal.date > "2021-06-30"], "experiment=wtyd", *QUICK)


def test_fit_is_quiet_and_leaves_everything_as_it_was(orders, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.yaml").write_text("answer: 42")

    def state():
        seeds = (random.getstate(), np.random.get_state()[1].tobytes(), torch.get_rng_state().numpy().tobytes())
        return seeds, list(warnings.filters), dict(os.environ), torch.get_num_threads(), list(tmp_path.iterdir())

    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        before = state()
        wtyd.fit(orders, *QUICK).predict(orders)
        assert state() == before
        assert compose("own").answer == 42
    assert capfd.readouterr() == ("", "")


def test_the_first_fit_in_a_process_is_as_quiet(tmp_path):
    script = f"""
import warnings, pandas, torch, wtyd
before = list(warnings.filters)
orders = wtyd.simulate(200)
wtyd.fit(orders, *{QUICK}, cutoff="2023-01-01").evaluate(orders, "2023-01-01")
assert warnings.filters == before, set(warnings.filters) ^ set(before)
"""
    done = run([sys.executable, "-c", script], cwd=tmp_path)
    assert (done.stdout, done.stderr, list(tmp_path.iterdir())) == ("", "", [])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"encodr": "gru"}, "Did you mean encoder"),
        ({"trainer": "ddp", "trainer.accelerator": "cpu"}, "ddp_spawn"),
        ({"cutoff": "01/02/2020"}, "not a date"),
        ({"optimizer": {"lr": "fast"}}, "optimizer.lr=fast must be a number"),
    ],
)
def test_bad_settings_are_named(orders, settings, message):
    with pytest.raises(wtyd.WtydError, match=message):
        wtyd.fit(orders, **settings)


def test_a_holdout_that_the_model_has_seen_is_warned_of(model, orders):
    with pytest.warns(wtyd.WtydWarning, match="trained up to 2020-12-31"):
        model.evaluate(orders, "2020-06-30")


def test_a_date_long_after_the_log_is_scored_as_silence_with_a_warning(model, orders):
    with pytest.warns(wtyd.WtydWarning, match="no one counts as buying"):
        later = model.predict(orders, as_of="2023-01-01")
    assert later.p_alive.sum() < model.predict(orders).p_alive.sum() / 20


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("histories", "purchases"),
    [({i: ([1.0] * (60 - i), 60 - i) for i in range(20)}, 20 * 30), ({1: ([5.0], 5.0)}, 6)],
    ids=["everyone every day", "one customer"],
)
def test_logs_with_no_variation_are_fitted_and_reported(histories, purchases, tmp_path):
    orders = log_of(histories)
    model = wtyd.fit(orders, *QUICK)
    assert model.predict(orders, "30d").expected_purchases.sum() == pytest.approx(purchases, rel=0.1)
    model.report(orders, tmp_path / "report.html")
    assert "extrapolation" in (tmp_path / "report.html").read_text()
