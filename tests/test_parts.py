"""The contract of every part. A new one is tested by its row in PARTS."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from examples import AWKWARD, ORDINARY, ROOT, UNFINISHED, customers_of, log_of, network_of, score, theta_of

import wtyd
from wtyd.data.batches import Source
from wtyd.engines.continuous.surface import ContinuousSurface
from wtyd.engines.options import ForecastOptions
from wtyd.inference.assembly import build_network
from wtyd.inference.mle.newton import maximize
from wtyd.inference.parallel import ProcessGroup
from wtyd.model.simulation import draw_histories
from wtyd.training.config import compose, preflight
from wtyd.training.preparation import start_network
from wtyd.training.trainer import train

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")

PARTS = {
    "renewal": ["weibull", "exponential", "gamma", "lognormal"],
    "lifetime": ["pareto", "exponential", "weibull", "neural", "monotone", "bg", "mbg"],
    "encoder": ["mlp", "gru", "transformer"],
    "prior": ["auto", "global", "loglinear", "mlp"],
    "objective": ["collapsed", "elbo"],
}
ROWS = [f"{group}={name}" for group, names in PARTS.items() for name in names[1:]] + [
    "renewal=weibull",
    "renewal.regularity=shared",
    "renewal.regularity=2.5",
    "objective=elbo experiment=pareto_nbd",
    "objective=elbo renewal=gamma lifetime=neural encoder=gru prior=mlp",
    "trainer.precision=bf16-mixed encoder=transformer",
    "experiment=paper compilation.customers=300",
    "experiment=raw_itts encoder=gru",
]


@pytest.fixture(scope="module")
def shop():
    return wtyd.simulate(150, length="2y")


def test_every_part_has_a_row():
    for group, names in PARTS.items():
        assert {*names, "auto"} == {"auto", *(file.stem for file in (ROOT / "conf" / group).glob("*.yaml"))}


@pytest.mark.parametrize("row", ROWS)
def test_a_part_trains_forecasts_simulates_saves_and_loads(row, shop, tmp_path):
    covariates = ["first_amount"] if "prior" in row else []
    model = wtyd.fit(shop, *row.split(), *UNFINISHED, covariates=covariates)
    awkward = log_of(AWKWARD).assign(amount=20.0)
    predicted = model.predict(awkward, period=None)
    numbers = predicted.select_dtypes("number").drop(columns="log_likelihood")
    assert len(predicted) == len(AWKWARD)
    assert predicted.notna().all().all()
    assert np.isfinite(predicted.log_likelihood).all()
    assert ((numbers >= 0) & (numbers < np.inf)).all().all()
    assert (predicted.p_active <= predicted[["p_alive", "expected_purchases"]].min(axis=1) + 1e-9).all()
    assert (predicted.p_alive <= 1).all()

    model.save(tmp_path / "model.safetensors")
    assert wtyd.load(tmp_path / "model.safetensors").predict(awkward, period=None).equals(predicted)
    assert wtyd.simulate(50, model=model).customer_id.nunique() == 50


def test_every_combination_of_law_lifetime_and_objective_takes_a_step_or_is_refused():
    refused, default, groups = [], compose(), ("renewal", "lifetime", "objective")
    options = [[compose([f"{group}={name}"])[group] for name in PARTS[group]] for group in groups]
    for parts in itertools.product(*options):
        renewal, lifetime, objective = (part["name"] for part in parts)
        try:
            network = build_network(default | dict(zip(groups, parts, strict=True)))
        except wtyd.WtydError as error:
            refused.append((lifetime, objective, "ends at a purchase" in str(error)))
            continue
        network.start_from(ORDINARY)
        noise = network.objective.noise(len(ORDINARY), torch.Generator().manual_seed(0))
        network.objective.terms(network.encode(ORDINARY), noise).loss.sum().backward()
        assert network.population.intercept.grad.isfinite().all(), (renewal, lifetime, objective)
    assert set(refused) == {("bg", "elbo", True), ("mbg", "elbo", True)}


@pytest.mark.parametrize(
    "file", sorted((ROOT / "conf").glob("*/*.yaml")), ids=lambda file: f"{file.parent.name}={file.stem}"
)
def test_every_config_composes_and_passes_the_checks(file):
    words = [f"{file.parent.name}={file.stem}", "data.path=log", "trainer.accelerator=cpu"]
    config = preflight.checked(compose(words + ["data.covariates=[a]"] * (file.parent.name == "prior")))
    assert config["renewal"]["name"] in PARTS["renewal"]


@pytest.mark.parametrize(
    "parts", ["", "renewal=gamma lifetime=mbg prior=mlp encoder=gru", "objective=elbo encoder=transformer"]
)
def test_no_tensor_is_made_on_the_default_device(parts):
    # With "meta" as the default, a tensor that does not follow its inputs' device fails as it would on a GPU.
    network = network_of(*parts.split(), covariates=2)
    _, histories = customers_of(network.population, np.linspace(0, 500, 20))
    histories = type(histories)(**(vars(histories) | {"covariates": torch.ones(20, 2, dtype=torch.float64)}))
    network.start_from(histories)
    options = ForecastOptions(90.0, variational="elbo" in parts, period_ends=(30.0, 90.0))
    expected = score(network, histories, options)  # also fills the tables, which are built on the CPU and then moved
    noise = network.objective.noise(20, torch.Generator().manual_seed(0))

    class Here(ProcessGroup):
        def map(self, work, histories, *sizes):
            with torch.no_grad():
                return work(histories)

    with torch.device("meta"):
        network.objective.terms(network.encode(histories), noise).loss.sum().backward()
        network.log_likelihood_gradient(histories)
        network.log_predictive(histories.until(histories.total_time / 2), histories, options.variational)
        found = score(network, histories, options, Here())
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("group", "truth", "parameters", "rival"),
    [
        ("renewal", "weibull", {}, "gamma"),
        ("renewal", "lognormal", {}, "gamma"),
        ("lifetime", "pareto", {"s_tau": 0.5, "r_tau": 30.0}, "weibull"),
        ("lifetime", "mbg", {}, "pareto"),
    ],
)
def test_the_true_part_beats_its_closest_rival_from_the_same_start(group, truth, parameters, rival):
    _, whole = customers_of(network_of(f"{group}={truth}", **parameters).population, np.full(6500, 700.0))
    training, held_out = whole[torch.arange(500)], whole[torch.arange(500, 6500)]
    density = {}
    for name in (truth, rival):
        network = start_network(compose([f"{group}={name}"]), training)
        maximize(ContinuousSurface(network, training, ProcessGroup()), steps=15)
        density[name] = network.log_likelihood(held_out)
    gain = density[truth] - density[rival]
    assert gain.mean() > gain.std() / len(gain) ** 0.5


def test_the_neural_survival_function_learns_a_cliff_that_no_weibull_has():
    rng, population = np.random.default_rng(0), network_of("renewal=exponential", r_lambda=30.0).population
    latents = customers_of(population, np.zeros(800))[0]
    yearly = np.where(rng.random(800) < 0.6, rng.normal(365, 15, 800), rng.exponential(2000, 800))  # contracts that end
    latents = replace(latents, lifetime=torch.from_numpy(yearly))
    histories = draw_histories(population.renewal, latents, torch.full((800,), 900.0).double(), rng)
    words = ["lifetime=monotone", "renewal=exponential", "optimizer.lr=0.02", *UNFINISHED, "trainer.max_steps=200"]
    config = preflight.checked(compose([*words, "objective.draws=4"]))
    train(network := start_network(config, histories), Source(histories), config)

    lifetime, theta = network.population.lifetime, theta_of(network.population, 1)
    times = torch.tensor([250.0, 480.0, 850.0], dtype=torch.float64)
    with torch.no_grad():
        survival = lifetime.log_survival(theta, 0 * times, times).exp()
        assert survival.tolist() == pytest.approx([(yearly > time).mean() for time in times.tolist()], abs=0.05)
        grid = torch.logspace(-3, 5, 4000, dtype=torch.float64)
        curve = lifetime.log_survival(theta, 0 * grid, grid)
        assert (curve.diff() <= 0).all()
        left = torch.trapezoid(lifetime.log_density(theta, grid).exp(), grid)
        assert left.item() == pytest.approx(1 - curve[-1].exp().item(), abs=1e-3)
