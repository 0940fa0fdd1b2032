"""What must not change a result."""

import numpy as np
import pandas as pd
import pytest
from examples import CUTOFF
from hypothesis import given, settings
from hypothesis import strategies as st

import wtyd
from wtyd.data.store import layout

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
SHORT = ("trainer.max_steps=20", "compilation.steps=5", "log_every=10", "early_stopping.min_steps=0")
SHORT += ("parameter_intervals.method=none",)


@pytest.fixture(scope="module")
def shop(orders):
    return orders[orders.customer_id <= 450]


def test_nothing_after_the_cutoff_reaches_the_fit_and_row_order_is_immaterial(shop):
    words = (*SHORT, f"data.cutoff={CUTOFF}", "data.covariates=[first_amount]", f"data.end={CUTOFF}")
    whole = wtyd.fit(shop, *words[:-1])
    cut = wtyd.fit(shop[shop.date <= CUTOFF].sample(frac=1, random_state=0), *words)
    assert whole._fitted.record.best_step is not None
    assert whole._fitted.record == cut._fitted.record
    assert whole.parameters == cut.parameters
    assert whole.predict(shop, as_of=CUTOFF).equals(cut.predict(shop[shop.date <= CUTOFF], as_of=CUTOFF))


@settings(max_examples=3)
@given(st.sampled_from([(24, "1h", 1), (1, "1w", 7), (1, "1min", 1 / 1440)]))
def test_the_time_unit_is_immaterial(shop, case):
    multiple, unit, stretch = case
    days = shop.assign(date=(shop.date - shop.date.min()).dt.days)
    plain = wtyd.fit(days, *SHORT, time_unit="1d", period=None)
    other = wtyd.fit(days.assign(date=days.date * multiple), *SHORT, time_unit=unit, period=None)
    for name, value in plain.parameters.items():
        assert other.parameters[name] == pytest.approx(value * (stretch if name in ("r_tau", "r_lambda") else 1), 1e-3)
    expected, found = (
        plain.predict(days, "100d"),
        other.predict(days.assign(date=days.date * multiple), f"{100 * stretch}d"),
    )
    for column in ("p_alive", "expected_purchases", "regularity"):
        np.testing.assert_allclose(found[column], expected[column], rtol=2e-3, atol=1e-4)


@given(st.sets(st.integers(1, 1500), min_size=1, max_size=40), st.integers(0, 2**32 - 1))
def test_a_customers_numbers_do_not_depend_on_who_else_is_scored(model, orders, everyone, chosen, seed):
    some = orders[orders.customer_id.isin(chosen)].sample(frac=1, random_state=seed)
    found = model.predict(some, as_of="2022-01-01").set_index("customer_id")
    pd.testing.assert_frame_equal(found, everyone.loc[found.index], rtol=1e-4, atol=1e-7)


@pytest.fixture(scope="module")
def everyone(model, orders):
    return model.predict(orders, as_of="2022-01-01").set_index("customer_id")


def test_the_stores_block_size_is_immaterial(model, orders, everyone, monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_CUSTOMERS", 200)
    found = model.predict(orders, as_of="2022-01-01").set_index("customer_id")
    pd.testing.assert_frame_equal(found, everyone, rtol=1e-4, atol=1e-7)
