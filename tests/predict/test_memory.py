"""A model that serves many horizons keeps a bounded amount of memory, and gives it back when it is deleted."""

import copy
import gc

import pytest
import torch

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")


def live_bytes():
    """Of every tensor that Python can reach, whoever holds it."""
    gc.collect()
    storages = (each.untyped_storage() for each in gc.get_objects() if type(each) is torch.Tensor)
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


@pytest.fixture(scope="module")
def few(orders):
    return orders[orders["customer_id"] <= 30]


def test_memory_stays_flat_over_twenty_horizons_and_is_freed_with_the_model(model, few):
    model.predict(few, "30d")  # fills whatever the whole process shares, such as quadrature rules
    before, served, held = live_bytes(), copy.deepcopy(model), {}
    for count in range(1, 21):
        served.predict(few, f"{60 - count}d")
        if count in (4, 20):
            held[count] = live_bytes() - before
    assert held[4] > 100_000
    assert held[20] < 1.2 * held[4]

    del served
    assert live_bytes() - before < 0.01 * held[4]


def test_large_forecast_tables_are_not_kept_between_calls(model, few, monkeypatch):
    served = copy.deepcopy(model)
    first = served.predict(few, "60d")
    with_tables = live_bytes()
    monkeypatch.setattr("wtyd.engines.periodic.grids.BYTES_KEPT", 10_000)
    assert served.predict(few, "60d").equals(first)
    assert live_bytes() < with_tables - 10_000
