"""Known cancellations: how they are read, what they do to the likelihood, and what a fit makes of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import QUICK, in_whole_days, network_of, score, train

import wtyd
from wtyd import WtydError, WtydWarning
from wtyd.data.histories import Histories
from wtyd.data.settings import LogSettings
from wtyd.data.store.prepare import prepare
from wtyd.engines.choice import engine_for
from wtyd.engines.options import ForecastOptions

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
SETTLED = [f"{name}=false" for name in ("lapses", "season", "anniversary", "dormancy", "correction")]
AS_OF = "2021-06-30"
ROWS = [
    ("left", "2021-01-05", ""),
    ("left", "2021-06-20", "2021-06-25 17:30"),
    ("left today", "2021-06-30", "2021-06-30"),
    ("leaves later", "2021-06-20", "2021-07-15"),
    ("came back", "2021-02-01", "2021-03-01"),
    ("came back", "2021-06-20", ""),
    ("stays", "2021-06-20", "n/a"),
]
FEW = pd.DataFrame(ROWS, columns=["customer_id", "date", "cancelled_at"])


def ending(histories, ended):
    return replace(histories, ended=torch.as_tensor(ended).double().expand(len(histories)))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Random buyers who last 400 days on average, 70% of whose ends are recorded, drawn with no code of WTYD's."""
    rng, days, folder = np.random.default_rng(0), np.arange(730), tmp_path_factory.mktemp("ends")
    born = rng.integers(0, 600, (1500, 1))
    last = born + rng.exponential(400, (1500, 1)).astype(int)
    bought = (rng.random((1500, 730)) < rng.gamma(2, 1 / 80, (1500, 1))) & (days > born) & (days <= last)
    who, day = np.nonzero(bought | (days == born))
    ends = pd.Series(np.datetime64("2019-01-01") + last[:, 0]).where(rng.random(1500) < 0.7)
    orders = pd.DataFrame({"customer_id": who, "date": np.datetime64("2019-01-01") + day, "amount": 20.0 + day % 7})
    orders.assign(cancelled_at=ends[who].to_numpy()).to_csv(folder / "log.csv", index=False)
    words = ("data.ended_column=cancelled_at", "data.cutoff=2020-09-30", "report=true", *QUICK, *SETTLED)
    return folder, ends, train(folder / "log.csv", folder / "run", *words)


@pytest.mark.parametrize("additions", [("lapses", "season"), ("schedules",)])
def test_the_chances_of_every_end_and_of_none_add_up_to_that_of_the_purchases(additions):
    engine = engine_for(in_whole_days(network_of(r_tau=400.0), "ends", *additions, today=1000))
    histories = Histories.of([[31.0, 30.0]] * 122, [181.0] * 122)
    each = engine.log_likelihood(ending(histories, [*range(61, 182), np.inf])).exp()
    assert each[:-1].sum() / each.sum() > 0.2
    assert each.sum().item() == pytest.approx(engine.log_likelihood(histories)[0].exp().item(), rel=0.004)


def test_a_poisson_buyers_end_has_its_closed_form(monkeypatch):
    parts = ("renewal=exponential", "lifetime=exponential")
    network = in_whole_days(network_of(*parts, s_lambda=2.0, r_lambda=50.0, scale_tau=200.0), today=1000)
    histories = ending(Histories.of([[]], [300.0]), 40)
    exact = np.log((50 / (50 + 40)) ** 2 * (np.exp(-40 / 200) - np.exp(-41 / 200)))
    tabulated = score(network, histories, ForecastOptions(90))
    monkeypatch.setattr("wtyd.engines.periodic.engine.can_share", lambda _: False)
    for found in (tabulated, score(network, histories, ForecastOptions(90))):
        assert found["log_likelihood"].item() == pytest.approx(exact, abs=0.005)
        assert found["rate"].item() == pytest.approx(2 / (50 + 40), rel=0.01)
        assert found["p_alive"] == found["expected_purchases"] == found["purchases_high"] == 0


def test_a_fit_finds_the_lifetime_and_the_share_of_ends_that_are_recorded(run):
    folder, ends, summary = run
    assert summary["additions"]["ends_recorded"]["habit"] == pytest.approx(0.7, abs=0.06)
    shape, scale = (summary["parameters"][name] for name in ("s_tau", "r_tau"))
    assert (1 + 300 / scale) ** -shape == pytest.approx(np.exp(-300 / 400), abs=0.04)
    assert summary["holdout"]["predicted"] == pytest.approx(summary["holdout"]["actual"], rel=0.08)

    table = pd.read_parquet(folder / "run" / "customers.parquet").astype({"customer_id": int}).set_index("customer_id")
    has_ended = ends[table.index] <= "2020-09-30"
    assert ((table["p_alive"] == 0) == has_ended).all() and (table["next_purchase"].isna() == has_ended).all()
    assert not table.loc[has_ended, ["expected_purchases", "clv", "median_remaining_lifetime"]].any(axis=None)
    assert table.drop(columns="next_purchase").notna().all(axis=None)


def test_an_end_after_the_cutoff_has_no_say_in_the_fit_or_the_forecast(run, tmp_path):
    orders = pd.read_csv(run[0] / "log.csv")
    orders.assign(cancelled_at=orders["cancelled_at"].where(orders["cancelled_at"] <= "2020-09-30")).to_csv(
        log := tmp_path / "log.csv", index=False
    )
    blanked = train(log, tmp_path / "run", "data.ended_column=cancelled_at", "data.cutoff=2020-09-30", *QUICK, *SETTLED)
    for name in ("parameters", "backtests", "forecast"):
        assert blanked[name] == run[2][name]


def test_ends_are_read_from_the_log_the_customer_table_and_a_store_alike(run, tmp_path):
    model = wtyd.load(run[0] / "run")
    with pytest.warns(WtydWarning, match="1 of the 4 customers with a date of leaving bought after it"):
        table = model.predict(FEW, as_of=AS_OF).set_index("customer_id")
    assert set(table.index[table["p_alive"] == 0]) == {"left", "left today"}
    assert table["p_alive"]["leaves later"] == table["p_alive"]["stays"] > 0.9
    assert model.predict(FEW, as_of="2021-04-01").set_index("customer_id")["p_alive"]["came back"] == 0

    customers = FEW[FEW["cancelled_at"] != ""].drop(columns="date")
    joined = model.predict(FEW.drop(columns="cancelled_at"), as_of=AS_OF, customer_table=customers)
    pd.testing.assert_frame_equal(joined.set_index("customer_id"), table)
    prepare(FEW, store := tmp_path / "store.parquet", LogSettings(ended_column="cancelled_at"))
    pd.testing.assert_frame_equal(model.predict(store, as_of=AS_OF).set_index("customer_id"), table)
    assert (model.predict(store, as_of=AS_OF, ended_column=None)["p_alive"] > 0).all()

    drawn = model.sample_posterior(FEW, draws=20, as_of=AS_OF).query("customer_id == 'left'")
    assert not drawn["alive"].any() and (drawn["lifetime"] == 171).all()


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("soon", r"column 'cancelled_at': 'soon' is not a date\. Correct it, or leave it blank"),
        ("2020-12-31", "Customer 'stays' ends before their first purchase"),
    ],
)
def test_an_end_that_cannot_be_is_refused(run, cell, message):
    with pytest.raises(WtydError, match=message):
        wtyd.load(run[0] / "run").predict(FEW.replace("n/a", cell), as_of=AS_OF)


@pytest.mark.parametrize("words", [["lifetime=bg"], ["whole_periods=false"], ["experiment=bg_bb", "data.period=1w"]])
def test_a_model_that_cannot_use_ends_says_so(run, words):
    with pytest.raises(WtydError, match=r"data\.ended_column"):
        wtyd.fit(run[0] / "log.csv", "data.ended_column=cancelled_at", *QUICK, *words)
