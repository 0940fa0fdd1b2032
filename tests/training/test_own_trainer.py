"""The module and the data module from a script, with public names only."""

import math
from functools import partial

import numpy as np
import pages
import pandas as pd
import pytest
import torch
from examples import CUTOFF, QUICK, UNFINISHED
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import wtyd
from wtyd.inference import Encoder, GruEncoder
from wtyd.model import Gamma, WeibullLifetime

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
SILENT = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
SMALL = ("compilation.steps=5", "compilation.customers=300")


@pytest.fixture(scope="module")
def shop():
    return wtyd.simulate(480, length="3y", seed=4)


class Seen(Callback):
    """The total time of each customer in each epoch's batches."""

    def __init__(self):
        self.epochs = []

    def on_train_epoch_start(self, *_):
        self.epochs.append([])

    def on_train_batch_start(self, trainer, module, batch, *_):
        self.epochs[-1] += batch.histories.total_time.tolist()


def test_a_stock_trainer_fits_checkpoints_tests_and_predicts(shop, tmp_path):
    data = wtyd.HistoryDataModule.from_orders(shop, cutoff=CUTOFF, batch_size=64)
    module = wtyd.AmortizedInference.from_settings(data, "encoder=gru", "objective=elbo", *SMALL)
    trainer = Trainer(max_epochs=3, callbacks=[seen := Seen()], logger=CSVLogger(tmp_path, "", ""))
    trainer.fit(module, data)
    known = shop.customer_id[shop.date <= CUTOFF].nunique()
    training = known - known // 5
    assert trainer.global_step == 3 * math.ceil(training / 64)
    assert [sorted(epoch) for epoch in seen.epochs] == [sorted(data.source.first.total_time.tolist())] * 3
    assert len(seen.epochs[0]) == training and seen.epochs[0] != seen.epochs[1]
    assert pd.read_csv(tmp_path / "metrics.csv")[["train/bound", "validation/inference_gap"]].dropna().shape == (3, 2)

    loaded = wtyd.AmortizedInference.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    (tested,), predicted = trainer.test(loaded, data), pd.concat(trainer.predict(loaded, data), ignore_index=True)
    model = loaded.to_model()
    assert model.parameters == module.network.population.values()
    checked = model.evaluate(shop, CUTOFF)
    assert {"test/rmse", "test/log_predictive", "test/predicted", "test/actual"} <= tested.keys()
    assert tested == pytest.approx({name: checked[name.removeprefix("test/")] for name in tested}, rel=1e-5)
    pd.testing.assert_frame_equal(predicted, model.predict(shop, f"{checked['days']}d", CUTOFF))
    model.save(tmp_path / "model.safetensors")
    assert wtyd.load(tmp_path).predict(shop).equals(model.predict(shop))


def test_the_manuals_script_runs_as_it_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(*pages.blocks(pages.page("research.md"), "python"), names := {})
    customers, draws = names["customers"].set_index("customer_id"), names["draws"]
    assert names["holdout"]["test/predicted"] == pytest.approx(customers["expected_purchases"].sum())
    assert len(draws) == 100 * len(customers)
    np.testing.assert_allclose(draws.groupby("customer_id")["alive"].mean(), customers["p_alive"], atol=0.011)
    assert {"rate_shape", "regularity_scale", "remaining_lifetime_shape"} <= {*draws}


def test_to_model_is_the_model_of_fit_and_leaves_the_module_as_it_is(shop, tmp_path):
    shop.to_csv(log := tmp_path / "orders.csv", index=False)
    sales = pd.DataFrame({"start": ["2020-03-01"], "end": ["2020-03-20"], "event": "sale"})
    data = wtyd.HistoryDataModule.from_orders(log, cutoff=CUTOFF, covariates=["first_amount"])
    module, trainer = (
        wtyd.AmortizedInference.from_settings(data, *SMALL, calendar=sales),
        Trainer(max_epochs=2, **SILENT),
    )
    trainer.fit(module, data)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    before, expected = (
        module.network.population.values(),
        wtyd.fit(log, *QUICK, cutoff=CUTOFF, covariates=["first_amount"], calendar=sales),
    )
    model = module.to_model()
    assert model.parameters == pytest.approx(expected.parameters, rel=1e-9)
    pd.testing.assert_frame_equal(model.effects(), expected.effects())
    assert module.network.population.values() == before and module.network.population.periods is None

    loaded = wtyd.AmortizedInference.load_from_checkpoint(tmp_path / "last.ckpt")
    with pytest.warns(wtyd.WtydWarning, match=r"Call to_model\(data\)"):
        assert loaded.to_model().parameters == before
    assert loaded.to_model(data).parameters == model.parameters


def test_training_resumes_for_more_epochs_where_an_unbroken_run_would_be(shop, tmp_path):
    def fitted(epochs, resume=None):
        data = wtyd.HistoryDataModule.from_orders(shop, batch_size=128, validation=0)
        module = wtyd.AmortizedInference.from_settings(data, *SMALL, "optimizer.schedule=constant")
        trainer = Trainer(
            max_epochs=epochs,
            **SILENT | {"enable_checkpointing": True},
            callbacks=[ModelCheckpoint(tmp_path / str(epochs))],
        )
        trainer.fit(module, data, ckpt_path=resume)
        return module.network.population.values(), trainer.checkpoint_callback.best_model_path

    assert fitted(3, resume=fitted(1)[1])[0] == pytest.approx(fitted(3)[0], rel=1e-12)


def test_a_checkpoint_of_wtyd_fit_opens_as_a_module(shop, tmp_path):
    last = ModelCheckpoint(tmp_path, every_n_train_steps=10)
    model = wtyd.fit(shop, *UNFINISHED, trainer={"callbacks": [last]})
    assert wtyd.AmortizedInference.load_from_checkpoint(last.best_model_path).to_model().parameters == model.parameters


def test_settings_that_a_module_cannot_obey_are_named(shop):
    data = wtyd.HistoryDataModule.from_orders(shop)
    with pytest.raises(wtyd.WtydError, match=r"data.cutoff .*from_orders"):
        wtyd.AmortizedInference.from_settings(data, cutoff=CUTOFF)
    with pytest.warns(wtyd.WtydWarning, match="trainer.max_steps has no effect"):
        module = wtyd.AmortizedInference.from_settings(data, "trainer.max_steps=5")
    with pytest.raises(wtyd.WtydError, match="needs a holdout"):
        Trainer(**SILENT).test(module, data)


class Scaled(Gamma):
    def __init__(self, regularity="customer", note=None):
        super().__init__(regularity)


def test_parts_may_be_objects_or_classes_and_come_back_from_a_file(shop, tmp_path):
    class Local(WeibullLifetime):
        pass

    encoder = partial(GruEncoder, width=4)
    model = wtyd.fit(shop, *UNFINISHED, "encoder.hidden=[8]", renewal=Scaled("shared"), lifetime=Local, encoder=encoder)
    named = wtyd.fit(
        shop,
        *UNFINISHED,
        "renewal=gamma",
        "renewal.regularity=shared",
        "lifetime=weibull",
        "encoder=gru",
        "encoder.width=4",
        "encoder.hidden=[8]",
    )
    assert model.parameters == named.parameters
    model.save(tmp_path / "model.safetensors")
    with pytest.raises(wtyd.WtydError, match="trust"):
        wtyd.load(tmp_path)
    assert wtyd.load(tmp_path, trust=True).predict(shop).equals(model.predict(shop))


def test_an_object_is_copied_with_its_weights_and_is_not_trained_in_place(shop):
    data, encoder = wtyd.HistoryDataModule.from_orders(shop), GruEncoder(10, 0, width=4)
    module = wtyd.AmortizedInference.from_settings(data, encoder=encoder)
    assert module.network.encoder is not encoder
    assert torch.equal(module.network.encoder.embed.weight, encoder.embed.weight)
    assert (
        len(wtyd.AmortizedInference.from_settings(data, "objective=elbo", encoder=encoder).network.encoder.offset) == 6
    )


def test_an_argument_that_a_file_cannot_hold_is_named_on_saving(shop, tmp_path):
    model = wtyd.fit(shop, *UNFINISHED, renewal=Scaled(note=np.exp))
    with pytest.raises(wtyd.WtydError, match="made with note"):
        model.save(tmp_path / "model.safetensors")


@pytest.mark.parametrize(
    ("learned", "read", "advice"),
    [
        (0, lambda histories: histories.recency[:, None].expand(-1, 2), "Pass learned=2"),
        (1, lambda histories: histories.gaps[:, None], "a row for each customer"),
    ],
)
def test_an_encoders_usual_mistakes_get_advice(shop, learned, read, advice):
    class Mistaken(Encoder):
        def __init__(self, outputs, shifts):
            super().__init__(outputs, shifts, hidden=[8], learned=learned)

        def read(self, histories):
            return read(histories)

    with pytest.raises(wtyd.WtydError, match=advice):
        wtyd.fit(shop, *UNFINISHED, encoder=Mistaken)
