"""Tables of frequency and recency, and the BG/BB, against the order log and against the lifetimes package."""

import json
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from examples import QUICK, cdnow
from lifetimes import BetaGeoBetaBinomFitter
from lifetimes.utils import summary_data_from_transaction_data
from scipy.special import betaln, hyp2f1

import wtyd
from wtyd.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
CUTOFF = "1997-09-30"
SMALL = pd.DataFrame({"id": ["a", "b", "c"], "frequency": [0, 2, 1], "recency": [0, 5, 3], "T": [9, 8, 4]})


def load_donations():
    return pd.read_csv(files("lifetimes") / "datasets" / "donations.csv")


@pytest.fixture(scope="module")
def table():
    """In weeks, with the customer as the index."""
    options = {"observation_period_end": CUTOFF, "freq_multiplier": 7}
    return summary_data_from_transaction_data(cdnow(), "customer_id", "date", "amount", **options)


@pytest.fixture(scope="module")
def from_table(table):
    return wtyd.fit(table, *QUICK, experiment="bg_nbd", time_unit="week")


@pytest.fixture(scope="module")
def donors():
    return wtyd.fit(
        load_donations().assign(monetary_value=lambda t: (t.frequency > 0) * (9 + t.index % 3)),
        experiment="bg_bb",
        time_unit="year",
    )


def test_a_table_gives_the_answers_of_its_log(table, from_table):
    from_log = wtyd.fit(cdnow(), *QUICK, experiment="bg_nbd", cutoff=CUTOFF)
    assert from_table.parameters == pytest.approx(from_log.parameters, rel=3e-3)
    assert from_table.spend == pytest.approx(from_log.spend, rel=1e-4)

    expected, found = from_table.predict(cdnow(), "39w", CUTOFF), from_table.predict(table, "39w")
    same = [
        "customer_id",
        "frequency",
        "recency",
        "total_time",
        "p_alive",
        "expected_purchases",
        "expected_spend",
        "clv",
    ]
    pd.testing.assert_frame_equal(found[same], expected[same], rtol=3e-3, atol=1e-6, check_dtype=False)
    weeks = from_table.forecast(table, "39w")
    assert weeks.end.tolist() == list(range(1, 40))
    assert weeks.revenue.sum() == pytest.approx(found.expected_purchases @ found.expected_spend)


def test_weights_count_as_customers_under_btyds_names(table, from_table, tmp_path, capsys):
    rows = table.groupby(["frequency", "recency", "T"]).size().reset_index()
    rows.columns = ["x", "t.x", "T.cal", "custs"]
    rows.to_csv(tmp_path / "cbs.csv", index=False)
    main(["train", str(tmp_path / "cbs.csv"), "experiment=bg_nbd", "data.time_unit=week", f"out='{tmp_path}'", *QUICK])
    summary, scores = (
        json.loads((tmp_path / "summary.json").read_text()),
        pd.read_parquet(tmp_path / "customers.parquet"),
    )
    assert summary["parameters"] == pytest.approx(from_table.parameters, rel=3e-3)
    assert (summary["customers"], len(scores), summary["backtest"]) == (2357, len(rows), None)
    assert summary["forecast"]["purchases"] == pytest.approx(scores.weight @ scores.expected_purchases)
    assert summary["forecast"]["purchases"] == pytest.approx(from_table.forecast(table).purchases.sum(), rel=3e-3)
    assert "no report" in capsys.readouterr().out
    main(["predict", str(tmp_path), str(tmp_path / "cbs.csv"), "-o", str(tmp_path / "again.parquet")])
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "again.parquet"), scores)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"recency": [0, 9, 3]}, "customer 'b' has 'recency' above 'T'"),
        ({"recency": [2, 5, 3]}, "customer 'a' has no repeat purchase"),
        ({"frequency": [1, 3, 2]}, "first purchases seem to be counted"),
        ({"frequency": [0, 2.5, 1]}, "no count"),
        ({"frequency": [0, None, 1]}, "no frequency"),
        ({"T": [9, 8, None]}, "customer 'c' has a missing or negative 'T'"),
        ({"T": [9, 8, "soon"]}, "not a number"),
        ({"weights": [1, 0.5, -1]}, r"\(and 1 more\) has a weight"),
        ({"monetary_value": [0, -3, 4]}, "negative monetary value"),
        ({"id": ["a", "b", "a"]}, "more than one row"),
    ],
)
def test_a_bad_row_is_named(from_table, change, message):
    with pytest.raises(wtyd.WtydError, match=message):
        from_table.predict(SMALL.assign(**change))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"experiment": "bg_nbd"}, "data.time_unit=week"),
        ({"time_unit": "week"}, "learns from the gaps"),
        ({"experiment": "bg_nbd", "time_unit": "week", "spend": "auto"}, "spend.first_order needs"),
        ({"experiment": "bg_nbd", "time_unit": "week", "cutoff": 3}, "data.cutoff needs each purchase's date"),
        ({"experiment": "bg_nbd", "time_unit": "week", "lapses": True}, "lapses needs each purchase's date"),
        ({"experiment": "bg_bb"}, "length of a period"),
        ({"experiment": "bg_bb", "period": "1y", "season": True}, "BG/BB does not offer season"),
    ],
)
def test_a_fit_that_a_table_cannot_give_is_refused(settings, message):
    with pytest.raises(wtyd.WtydError, match=message):
        wtyd.fit(SMALL, **settings)


def test_nothing_that_needs_dates_is_invented(from_table, donors, model, tmp_path):
    for call in (
        lambda: from_table.alive_over_time(SMALL, "a"),
        lambda: from_table.report(SMALL, tmp_path / "report.html"),
        lambda: from_table.evaluate(SMALL, 3),
        lambda: from_table.predict(SMALL, as_of=3),
        lambda: model.predict(SMALL, time_unit="week"),
    ):
        with pytest.raises(wtyd.WtydError, match="a table of frequency and recency lacks"):
            call()
    with pytest.raises(wtyd.WtydError, match="continuous time"):
        wtyd.simulate(10, model=donors)
    with pytest.raises(wtyd.WtydError, match="whole periods"):
        donors.predict(SMALL.assign(frequency=[0, 6, 1]))
    with pytest.raises(wtyd.WtydError, match="Make them agree"):
        donors.predict(SMALL, time_unit="week")


def test_bg_bb_matches_the_published_donors_and_lifetimes(donors, tmp_path):
    assert donors.parameters == pytest.approx({"alpha": 1.2, "beta": 0.75, "gamma": 0.66, "delta": 2.78}, abs=0.005)
    assert donors.converged
    assert donors.parameter_intervals().identified.all()
    donors.save(tmp_path / "model")
    table, peer = load_donations(), BetaGeoBetaBinomFitter()
    peer.params_, history = pd.Series(donors.parameters), (table.frequency, table.recency, table.periods)
    ours = wtyd.load(tmp_path / "model").predict(table, "5y")
    assert ours.weight @ ours.log_likelihood == pytest.approx(-33225.6, abs=0.1)
    np.testing.assert_allclose(ours.log_likelihood, peer._loglikelihood(peer.params_, *history))
    np.testing.assert_allclose(ours.p_alive, peer.conditional_probability_alive(1, *history))
    np.testing.assert_allclose(ours.p_alive_at_horizon, peer.conditional_probability_alive(6, *history))
    np.testing.assert_allclose(
        ours.expected_purchases, peer.conditional_expected_number_of_purchases_up_to_time(5, *history)
    )


def test_bg_bbs_unlimited_value_is_the_closed_form(donors):
    table = load_donations().assign(monetary_value=lambda t: 10 * (t.frequency > 0))
    ours = donors.predict(table, unlimited=True, margin=0.5)
    (alpha, beta, gamma, delta), x, n = donors.parameters.values(), table.frequency, 6
    logs = (
        betaln(alpha + x + 1, beta + n - x) - betaln(alpha, beta) + betaln(gamma, delta + n + 1) - betaln(gamma, delta)
    )
    at_period_ends = np.exp(logs - ours.log_likelihood) / 1.1 * hyp2f1(1, delta + n + 1, gamma + delta + n + 1, 1 / 1.1)
    np.testing.assert_allclose(ours.clv_unlimited, 0.5 * ours.expected_spend * at_period_ends * 1.1**0.5, rtol=1e-4)
    with pytest.raises(wtyd.WtydError, match="infinite"):
        donors.predict(table, unlimited=True, discount=0)


def test_bg_bb_on_a_dated_log_forecasts_what_follows():
    rng, customers, months = np.random.default_rng(0), 20_000, 30
    joined, lasts = rng.integers(0, 6, customers)[:, None], rng.geometric(rng.beta(2, 30, customers))[:, None]
    age = np.arange(months) - joined
    bought = (age == 0) | ((age > 0) & (age < lasts) & (rng.random(age.shape) < rng.beta(1.5, 3, customers)[:, None]))
    who, month = np.tile(bought.nonzero(), 2)  # two orders in each such month, on any of its days
    start = np.datetime64("2020-01") + month
    days = (rng.random(len(who)) * ((start + 1).astype("datetime64[D]") - start).astype(int)).astype(int)
    log = pd.DataFrame({"customer_id": who, "date": start.astype("datetime64[D]") + days, "amount": 5.0})

    model = wtyd.fit(log, experiment="bg_bb", period="1mo", cutoff="2021-06-30")
    assert model.parameters == pytest.approx({"alpha": 1.5, "beta": 3, "gamma": 2, "delta": 30}, rel=0.25)
    rows, actual = model.predict(log, "1y", "2021-06-30"), bought[:, 18:].sum(1)
    assert (rows.frequency == bought[:, :18].sum(1) - 1).all()
    np.testing.assert_allclose(rows.expected_spend, 10, rtol=1e-3)
    assert rows.p_active.mean() == pytest.approx((actual > 0).mean(), abs=0.015)
    assert (
        (actual > rows.purchases_high).mean() < 0.05 < (actual >= rows.purchases_high)[rows.purchases_high > 0].mean()
    )
    assert (actual < rows.purchases_low).mean() < 0.05
    left, median = (lasts - 1 + joined - 17)[:, 0] * 365.25 / 12, rows.median_remaining_lifetime
    assert (left > median - 1)[median > 0].mean() == pytest.approx(0.5, abs=0.04)

    checked, by_month = model.evaluate(log, "2021-06-30", "2022-06-30"), model.forecast(log, "1y", "2021-06-30")
    assert (checked["actual"], checked["predicted"]) == (actual.sum(), pytest.approx(actual.sum(), rel=0.04))
    at_end = model.predict(log, as_of="2022-06-30").log_likelihood
    assert checked["log_predictive"] == pytest.approx((at_end - rows.log_likelihood).mean())
    assert by_month.end.tolist() == pd.date_range("2021-07-31", periods=12, freq="ME").tolist()
    assert by_month.purchases.sum() == pytest.approx(checked["predicted"])
    assert model.predict_new(horizon="1y").expected_purchases[0] == pytest.approx(
        (bought & (age > 0) & (age <= 12)).sum(1).mean(), rel=0.03
    )
