import os

os.environ |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}  # before wandb is imported

if "PYTEST_XDIST_WORKER" in os.environ:  # a core each
    os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from examples import CUTOFF
from hypothesis import settings

import wtyd

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def orders():
    """Three years of a simulated shop."""
    return wtyd.simulate(1500, length="3y", seed=1)


@pytest.fixture(scope="session")
def model(orders):
    """Fitted with default settings to the shop's first two years."""
    return wtyd.fit(orders, cutoff=CUTOFF)
