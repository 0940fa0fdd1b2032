"""The LightningModule with Lightning's own tools, and what it measures of the encoder."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import UNFINISHED, customers_of, network_of
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.profilers import SimpleProfiler

import wtyd
from wtyd.data.datamodule import HistoryDataModule, Source
from wtyd.data.histories import Histories
from wtyd.data.validation import observed_part
from wtyd.inference.diagnostics import diagnose
from wtyd.training.config import compose, preflight
from wtyd.training.module import AmortizedInference
from wtyd.training.preparation import start_network
from wtyd.training.trainer import train

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")


@pytest.fixture(scope="module")
def histories():
    return customers_of(network_of().population, np.linspace(100, 700, 300))[1]


def test_lightnings_callbacks_loggers_and_profilers_work_through_the_settings(tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="validation/inference_gap")
    stopping = EarlyStopping("validation/log_predictive", min_delta=100, patience=2, mode="max")
    tools = {
        "callbacks": [best, stopping, LearningRateMonitor("step")],
        "logger": [CSVLogger(tmp_path, "", "")],
        "profiler": (profiler := SimpleProfiler(tmp_path, "profile")),
    }
    words = (*UNFINISHED, "early_stopping.enabled=true", "log_every=2")
    model = wtyd.fit(wtyd.simulate(260, length="2y"), *words, trainer=tools)
    model.save(tmp_path / "model.safetensors")

    logged = pd.read_csv(tmp_path / "metrics.csv")
    rows = logged.dropna(subset="train/bound")
    assert rows.step.tolist() == [2, 4, 6]
    assert best.best_model_score.item() == pytest.approx(rows["validation/inference_gap"].min())
    assert logged["compilation/step"].dropna().tolist() == [2, 4, 5]
    assert logged["lr-AdamW/pg1"].notna().any()
    assert {"inference_compilation", "[Strategy]SingleDeviceStrategy.validation_step"} <= {*profiler.recorded_durations}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("objective", ["collapsed", "elbo"])
def test_a_stock_trainer_logs_the_exact_density_under_its_name_for_any_objective(objective, histories):
    config = preflight.checked(compose([f"objective={objective}", "compilation.steps=2"]))
    network, held_out = start_network(config, histories), histories[torch.arange(0, 300, 6)]
    trainer = Trainer(max_steps=3, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(AmortizedInference(network, config), HistoryDataModule(Source(histories), 32, 0, validation=held_out))
    exact = network.log_likelihood(held_out) - network.log_likelihood(observed_part(held_out))
    assert trainer.callback_metrics["validation/log_predictive"].item() == pytest.approx(exact.mean().item(), abs=1e-3)
    assert ("validation/variational_log_predictive" in trainer.callback_metrics) == (objective == "elbo")


@pytest.mark.parametrize("words", ["objective=collapsed", "objective.guess=false", "objective=elbo"])
@torch.no_grad()
def test_the_inference_gap_is_the_exact_likelihood_less_the_mean_bound(words, histories):
    network, few = network_of(words, "objective.trim=0"), histories[torch.arange(0, 300, 10)]
    network.start_from(histories)
    generator, many = torch.Generator().manual_seed(0), few[torch.arange(30).repeat(300)]
    bounds = network.objective.terms(network.encode(many), network.objective.noise(len(many), generator)).bound
    each = network.log_likelihood(few) - bounds.view(300, 30)
    network.objective.trim = 0.1  # which must not matter
    found = diagnose(network, few, *(network.objective.noise(30, generator) for _ in range(50)))
    error = each.mean(1).std().item() * (1 / 50 + 1 / 300) ** 0.5
    assert 0 < found["inference_gap"].mean().item() == pytest.approx(each.mean().item(), abs=3 * error)
    assert ((found["effective_sample_size"] > 0) & (found["effective_sample_size"] < 1 + 1e-6)).all()


def test_with_no_features_or_guess_a_gru_learns_from_the_itts_what_an_mlp_cannot_see():
    population = network_of(s_k=3.0, r_k=1.0).population
    histories, gaps = customers_of(population, np.full(600, 500.0))[1], {}
    for encoder in ("mlp", "gru"):
        words = ["experiment=raw_itts", f"encoder={encoder}", "trainer.max_steps=1", "compilation.steps=150"]
        config = preflight.checked(compose([*words, "compilation.lr=0.01", "compilation.batch_size=128"]))
        network = start_network(config, histories)
        network.population.assign(population.values())
        gaps[encoder] = train(network, Source(histories), config)[0]["inference_gap"]
    assert gaps["gru"] < gaps["mlp"] / 2


def test_the_papers_encoder_reads_its_statistics_and_gives_exp_of_its_outputs():
    network, itts = network_of("experiment=paper"), np.array([2.0, 5.0, 0.5])
    one = Histories.of([itts], [9.0])
    features = network.encoder.features(one, torch.tensor(1.0).double())[0]
    assert features == pytest.approx([3, 7.5, np.log(itts).sum(), 9, *((itts ** (p / 10)).sum() for p in range(1, 26))])
    network.encoder.offset.data = torch.tensor([0.1, 0.2, -0.3, 0.4, -0.5, 0.6])
    q = network.objective.factors(network.encode(one))
    found = [*(each.shape.log() for each in vars(q).values()), *(-each.log_rate for each in vars(q).values())]
    assert torch.cat(found).tolist() == pytest.approx(network.encoder.offset.tolist(), abs=1e-3)
