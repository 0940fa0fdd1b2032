"""The refinements of Algorithm 1, and the steps that finish a fit."""

import copy

import examples
import numpy as np
import pytest
import torch
from examples import QUICK, UNFINISHED, customers_of, network_of
from lightning.pytorch import Callback
from scipy import stats

import wtyd
from wtyd.data import sampling
from wtyd.data.batches import Source
from wtyd.data.validation import split
from wtyd.predict.uncertainty.parameters import parameter_intervals
from wtyd.studies.panels import REGIMES, recovery_panel, recovery_truth
from wtyd.training.config import compose, preflight
from wtyd.training.estimation.continuous import fit_histories
from wtyd.training.preparation import start_network
from wtyd.training.trainer import train


@pytest.fixture(scope="module")
def histories():
    return customers_of(network_of().population, np.linspace(100, 700, 400))[1]


def fit(histories, *words, callbacks=()):
    return fit_histories(preflight.checked(compose(words)), histories, callbacks)


@pytest.mark.parametrize("regime", REGIMES)
def test_the_papers_regimes_are_recovered(regime):
    truth = recovery_truth(regime)
    fitted = fit(recovery_panel(regime, 1000, dataset=0), "experiment=wtyd", *QUICK)
    found, intervals = fitted.network.population.values(), parameter_intervals(fitted)
    for name, interval in intervals.items():
        assert interval["low"] < truth[name] < interval["high"], name
    # Shapes and rates lie on ridges, so these are what 1,000 customers pin down.
    for shape, rate in (("s_lambda", "r_lambda"), ("s_k", "r_k")):
        assert found[shape] / found[rate] == pytest.approx(truth[shape] / truth[rate], rel=0.05)
        assert found[shape] == pytest.approx(truth[shape], rel=0.15)
    fitted_life, true_life = (stats.lomax(each["s_tau"], scale=each["r_tau"]) for each in (found, truth))
    assert fitted_life.sf([1, 3, 8]) == pytest.approx(true_life.sf([1, 3, 8]), abs=0.035)


@pytest.mark.parametrize("regime", REGIMES)
def test_moments_start_near_the_truth(regime):
    network = start_network(compose(["initialization=moments"]), recovery_panel(regime, 1000, dataset=0))
    assert network.population.values() == pytest.approx(recovery_truth(regime) | {"s_tau": 1, "r_tau": 2}, rel=0.51)


def test_the_default_run_ends_early_unless_the_gradient_steps_have_the_last_word(histories):
    config = preflight.checked(compose())
    record = train(start_network(config, histories), Source(histories), config)[0]
    assert record["best_step"] <= record["steps"] < config["trainer"]["max_steps"] / 2
    for words in ("newton.enabled=false", "lifetime=monotone", "objective=elbo", "experiment=wtyd"):
        config = preflight.checked(compose([words]))
        stopping, steps = config["early_stopping"], config["trainer"]["max_steps"]
        assert 300 <= stopping["min_steps"] < steps - stopping["patience"] * config["log_every"]


def test_compilation_teaches_the_encoder(histories):
    frozen = ("trainer.max_steps=1", "optimizer.lr=0", "optimizer.population_lr=0")
    untaught, taught = (fit(histories, *UNFINISHED, *frozen, f"compilation.steps={steps}").network for steps in (0, 80))
    latents, fresh = customers_of(taught.population, np.linspace(100, 700, 3000), seed=1)
    before, after = (each.objective.log_q(each.encode(fresh), latents).mean() for each in (untaught, taught))
    assert after > before + 0.02


class Poison(Callback):
    def on_before_backward(self, trainer, plan, loss):
        if trainer.global_step in (2, 5):
            loss.register_hook(lambda gradient: gradient * torch.nan)


def test_steps_that_are_not_finite_are_skipped_and_counted(histories):
    fitted = fit(histories, *UNFINISHED, callbacks=[Poison()])
    assert (fitted.record.steps, fitted.record.skipped_steps) == (10, 2)
    with pytest.raises(wtyd.WtydError, match="diverged"):
        fit(histories, *UNFINISHED, "optimizer.skip_nonfinite=false", callbacks=[Poison()])


class Watch(Callback):
    def __init__(self):
        self.weights, self.rates, self.norms = {}, [], []

    def on_train_batch_end(self, trainer, plan, *_):
        self.weights[trainer.global_step] = copy.deepcopy(plan.network.state_dict())
        self.rates.append([group["lr"] for group in trainer.optimizers[0].param_groups])
        self.norms.append(torch.nn.utils.get_total_norm([each.grad for each in plan.parameters()]).item())
        self.decay = [group["weight_decay"] for group in trainer.optimizers[0].param_groups]


def test_two_groups_follow_a_cosine_with_clipped_gradients(histories):
    fit(histories, *UNFINISHED, "optimizer.clip=0.01", callbacks=[watch := Watch()])
    assert watch.decay == [1e-4, 0]
    assert watch.rates[4] == pytest.approx([2e-3, 1.5e-2])
    assert watch.rates[-1] == pytest.approx([0, 0])
    assert watch.norms == pytest.approx([0.01] * 10, rel=1e-3)
    fit(histories, *UNFINISHED, "optimizer.clip=null", "optimizer.schedule=constant", callbacks=[watch := Watch()])
    assert watch.rates[-1] == [4e-3, 3e-2]
    assert min(watch.norms) > 0.01


def test_early_stopping_stops_and_restores_the_best_weights(histories):
    words = ("early_stopping.enabled=true", "early_stopping.min_steps=0", "early_stopping.patience=2", "log_every=3")
    jumpy = ("trainer.max_steps=300", "optimizer.population_lr=0.5")
    fitted = fit(histories, *UNFINISHED, *words, *jumpy, callbacks=[watch := Watch()])
    best = max(fitted.record.curve, key=lambda row: row["validation/log_predictive"])["step"]
    assert fitted.record.best_step == best == fitted.record.steps - 6
    torch.testing.assert_close(fitted.network.state_dict(), watch.weights[best], rtol=0, atol=0)


def test_the_validation_split_is_stratified(histories):
    config = {"enabled": True, "fraction": 0.25, "max_customers": None}
    parts = split(histories, config["fraction"], config["max_customers"], np.random.default_rng(0))
    active = [(part.recency > part.total_time * 2 / 3).double().mean().item() for part in parts]
    assert [len(part) for part in parts] == [300, 100]
    assert active[0] == pytest.approx(active[1], abs=0.01)


def test_bootstrap_errors_agree_with_the_information(histories):
    words = (*QUICK, "renewal=exponential", "lifetime=exponential", "parameter_intervals.refits=40")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # refits in this process
    found = [
        parameter_intervals(fit(histories, *words, f"parameter_intervals.method={method}"))
        for method in ("information", "bootstrap")
    ]
    torch.set_num_threads(threads)
    assert found[0]["scale_tau"]["log_standard_error"] == pytest.approx(
        found[1]["scale_tau"]["log_standard_error"], 0.35
    )


def test_a_run_with_several_folds_trains_on_all_of_them_and_scores_everyone(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "FOLD_PURCHASES", 400)
    monkeypatch.setattr(Source, "read", lambda self, fold, read=Source.read: seen.add(fold) or read(self, fold))
    (orders := wtyd.simulate(300, length="2y")).to_csv(log := tmp_path / "orders.csv", index=False)
    seen, folds = set(), -(-len(orders.drop_duplicates(["customer_id", "date"])) // 400)
    summary = examples.train(log, tmp_path, *UNFINISHED, "cold_start.fraction=0.1", "newton.customers=all")
    assert folds > 2 and seen == set(range(folds))
    assert (summary["customers"], summary["cold_start"]["customers"]) == (300, 30)
