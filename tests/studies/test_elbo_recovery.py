import pytest
from scipy import special, stats

from wtyd.inference.diagnostics import summarize_inference
from wtyd.predict.uncertainty.parameters import parameter_intervals
from wtyd.studies.methods import configure
from wtyd.studies.panels import grid_panel, recovery_panel, recovery_truth
from wtyd.studies.posterior_means import variational_means
from wtyd.training.estimation.continuous import fit_histories
from wtyd.training.preparation import start_network


@pytest.fixture(scope="module")
def fitted():
    config = configure("elbo", 600, "early_stopping.enabled=false", "batch_size=128", "parameter_intervals.method=elbo")
    return fit_histories(config, recovery_panel("mixed", 1000, dataset=0))


def test_elbo_recovers_the_mixed_regime(fitted):
    found, truth = fitted.network.population.values(), recovery_truth("mixed")
    assert fitted.record.skipped_steps == 0
    for shape, rate in (("s_lambda", "r_lambda"), ("s_k", "r_k")):
        assert found[shape] / found[rate] == pytest.approx(truth[shape] / truth[rate], rel=0.06)
        assert found[shape] == pytest.approx(truth[shape], rel=0.25)
    # The lifetime's two parameters lie on a ridge; what the data pin down is its survival curve.
    fitted_life, true_life = (stats.lomax(each["s_tau"], scale=each["r_tau"]) for each in (found, truth))
    assert fitted_life.sf([1, 3, 8]) == pytest.approx(true_life.sf([1, 3, 8]), abs=0.035)


@pytest.mark.parametrize("name", ["s_lambda", "s_k"])
def test_the_elbo_hessian_gives_the_error_of_a_gamma_shape_whose_draws_are_all_seen(fitted, name):
    found = parameter_intervals(fitted)[name]
    shape = found["estimate"]
    information = 1000 * shape * (shape * special.polygamma(1, shape) - 1)
    assert found["log_standard_error"] == pytest.approx(information**-0.5, rel=0.03)


def test_the_paper_preset_has_the_papers_settings():
    config = configure("paper", 0)
    objective, optimizer, stopping = config["objective"], config["optimizer"], config["early_stopping"]
    assert (objective["draws"], objective["trim"], objective["max_shape"]) == (100, 0.01, 10)
    assert objective["rao_blackwell"] and not objective["stratified"] and not config["newton"]["enabled"]
    assert (config["encoder"]["hidden"], config["encoder"]["powers"]) == ([256, 64, 32], 25)
    assert (config["trainer"]["max_steps"], config["batch_size"]) == (20_000, 200)
    assert (optimizer["lr"], optimizer["population_lr"], optimizer["weight_decay"]) == (3e-4, 3e-4, 1e-4)
    assert (optimizer["clip"], optimizer["schedule"]) == (10, "cosine")
    whole_set = {"batch_size": None, "max_purchases": None}
    assert config["compilation"] == {"enabled": True, "customers": 5000, "steps": 500, "lr": 3e-4} | whole_set
    assert (config["encoder"]["inputs"], objective["guess"], objective["predictive_draws"]) == ("paper", False, 200)
    assert stopping["every"] == 1
    assert (stopping["enabled"], stopping["fraction"], stopping["patience"]) == (True, 0.2, 100)


def test_the_paper_preset_learns():
    histories, _, truth = grid_panel(400, "weibull", "mixed", "high", dataset=0)
    small = ("compilation.customers=400", "objective.draws=4", "batch_size=100", "early_stopping.enabled=false")
    config = configure("paper", 0, *small, "compilation.steps=150", "trainer.max_steps=500", "log_every=250")
    untrained = summarize_inference(start_network(config, histories), None, histories)["inference_gap"]
    fitted = fit_histories(config, histories)
    assert fitted.record.inference_gap < min(untrained / 10, 2)
    means = variational_means(fitted.network, histories)
    for name, values in {"rate": truth.rate, "regularity": truth.k, "lifetime": truth.lifetime}.items():
        assert stats.spearmanr(values, means[name]).statistic > 0.7, name
    assert fitted.network.population.values()["s_lambda"] == pytest.approx(4, rel=0.25)
