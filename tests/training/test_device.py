"""Training, resuming and scoring on a pretend device. The test runs this file as a script."""

import os
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from examples import CUTOFF, ROOT, run, train
from lightning.pytorch import Callback

import wtyd

SHORT = ("trainer.max_steps=6", "compilation.steps=2", "compilation.customers=50", "log_every=4", "checkpoint_every=3")
SHORT += (f"data.cutoff={CUTOFF}", "newton.steps=0", "early_stopping.fraction=0.5", "batch_size=32")
SHORT += ("parameter_intervals.method=none",)


class Crash(Callback):
    armed = True

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 4 and Crash.armed:
            Crash.armed = False
            raise MemoryError


def main(folder):
    import pretend_device

    pretend_device.install()
    device, orders = pretend_device.DEVICE, wtyd.simulate(180, length="3y")
    orders.to_csv(log := folder / "orders.csv", index=False)

    # The checkpoint at step 3 holds terms that are yet to be logged, and it loads onto the CPU.
    words = (
        *SHORT,
        "lapses=true",
        "season=true",
        "heterogeneity=schedules",
        "+trainer.callbacks=[{_target_:__main__.Crash}]",
    )
    with pytest.raises(MemoryError):
        train(log, folder / "run", *words)
    assert train(log, folder / "run", *words)["steps"] == 6

    few = orders[orders.customer_id % 20 == 0]
    here, there = wtyd.load(folder / "run"), wtyd.load(folder / "run", device=device)
    for call in (lambda model: model.predict(few), lambda model: model.forecast(few, new_customers=True)):
        expected, before = call(here), pretend_device.operations
        pd.testing.assert_frame_equal(call(there), expected, rtol=1e-3, atol=1e-5)
        assert pretend_device.operations > before
    assert here.evaluate(few, CUTOFF, device=device)["mae"] == pytest.approx(here.evaluate(few, CUTOFF)["mae"], 1e-3)

    parts = ("experiment=paper", "encoder=gru", "lifetime=monotone", "prior=mlp", "data.covariates=[first_amount]")
    model = wtyd.fit(orders, *SHORT, *parts, "objective.draws=4", "trainer.max_steps=2")
    assert model.device == device
    assert model.predict(few).p_alive.between(0, 1).all()
    assert len(model.predict_new(pd.DataFrame({"first_amount": [20.0]}))) == 1


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch lacks the experimental API for a backend in Python",
)
def test_a_run_trains_resumes_and_scores_on_a_device(tmp_path):
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    assert "Resuming" in run([sys.executable, __file__, str(tmp_path)], env=os.environ | {"PYTHONPATH": paths}).stderr


if __name__ == "__main__":
    main(Path(sys.argv[1]))
