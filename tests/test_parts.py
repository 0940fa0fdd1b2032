"""The contract of every part and every engine. A new option is tested by its name in PARTS."""

import copy
import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from examples import AWKWARD, ORDINARY, QUICK, ROOT, UNFINISHED, customers_of, log_of, network_of, score, theta_of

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
    "heterogeneity": ["gamma", "lognormal", "schedules"],
    "prior": ["global", "loglinear", "mlp"],
    "head": ["none", "linear", "neural"],
    "encoder": ["mlp", "gru", "transformer"],
    "objective": ["collapsed", "elbo"],
}
ADDITIONS = "lapses=true season=true cohorts=true"


def alone(*groups):
    """A row for each option of these groups, with the other parts as in the paper."""
    return [f"{group}={name}" for group in groups for name in PARTS[group][1:]]


def together(*groups):
    """The fewest rows in which each option of these groups appears. A fit with additions costs too much for more."""
    rows = range(max(len(PARTS[group]) for group in groups))
    return [" ".join(f"{group}={PARTS[group][row % len(PARTS[group])]}" for group in groups) for row in rows]


ROWS = {
    "continuous": [
        "renewal=weibull",
        *alone("renewal", "lifetime", "prior", "encoder", "objective"),
        "heterogeneity=lognormal",  # schedules need whole days
        "renewal.regularity=shared",
        "renewal.regularity=2.5",
        "objective=elbo experiment=pareto_nbd",
        "objective=elbo renewal=gamma lifetime=neural encoder=gru prior=mlp",
        "trainer.precision=bf16-mixed encoder=transformer",
        "experiment=paper compilation.customers=300",
        "experiment=raw_itts encoder=gru",
    ],
    "periodic": [
        "",  # the default
        *(f"{row} {ADDITIONS}" for row in together("renewal", "lifetime", "heterogeneity", "prior", "head")),
    ],
    "bg_bb": ["experiment=bg_bb data.period=30d"],
}


@pytest.fixture(scope="module")
def shop():
    return wtyd.simulate(150, length="2y")


@pytest.fixture(
    scope="module",
    params=[(engine, row) for engine, rows in ROWS.items() for row in rows],
    ids=lambda param: f"{param[0]}: {param[1] or 'the default'}",
)
def case(request, shop):
    """One row of the table, fitted once for all the checks."""
    engine, row = request.param
    asked = dict(word.split("=") for word in row.split())
    brief = (*QUICK, "compilation.customers=300") if not row or engine == "bg_bb" else UNFINISHED
    covariates = [] if asked.get("prior", "global") == "global" else ["first_amount"]
    if asked.get("head") == "neural":
        brief = (*brief, "head.steps=4", "head.every=2")
    model = wtyd.fit(shop, *row.split(), *brief, covariates=covariates)
    question = {"period": None} if engine == "continuous" else {"horizon": "45d"}
    return SimpleNamespace(engine=engine, asked=asked, model=model, question=question)


def test_every_part_has_a_row():
    for group, names in PARTS.items():
        assert {*names, "auto"} == {"auto", *(file.stem for file in (ROOT / "conf" / group).glob("*.yaml"))}


def test_the_model_has_the_engine_parts_and_additions_that_were_asked_for(case):
    fitted = case.model._fitted
    assert fitted.engine.name == case.engine
    parts = {group: name for group, name in case.asked.items() if group in PARTS}
    assert parts.items() <= fitted.part_names().items()
    if "lapses" in case.asked:
        assert {"lapses", "season", "cohorts"} <= fitted.population.additions().keys()
        assert fitted.population.clock.season.values.any()  # it starts flat
        assert bool(fitted.population.schedules) == (case.asked["heterogeneity"] == "schedules")


def test_awkward_customers_get_answers_that_are_finite_and_agree_with_each_other(case):
    predicted = case.model.predict(log_of(AWKWARD).assign(amount=20.0), **case.question)
    numbers = predicted.select_dtypes("number").drop(columns="log_likelihood")
    assert len(predicted) == len(AWKWARD)
    assert predicted.notna().all().all()
    assert np.isfinite(predicted.log_likelihood).all()
    assert ((numbers >= 0) & (numbers < np.inf)).all().all()
    assert (predicted.p_active <= predicted[["p_alive", "expected_purchases"]].min(axis=1) + 1e-9).all()
    assert (predicted.p_alive <= 1).all()
    assert (predicted.p_alive_at_horizon <= predicted.p_alive + 1e-6).all()
    assert (predicted.purchases_low <= predicted.purchases_high).all()


def test_a_saved_model_gives_the_same_answers(case, tmp_path):
    case.model.save(tmp_path / "model.safetensors")
    log = log_of({"once": ([], 80.0), "thrice": ([41.0, 35.0], 150.0)}).assign(amount=20.0)
    # The copy starts with empty tables, as the loaded model does: the order in which they fill moves the last digits.
    loaded, original = (each.predict(log, **case.question) for each in (wtyd.load(tmp_path), copy.deepcopy(case.model)))
    assert loaded.equals(original)


def test_a_model_simulates_unless_it_is_the_bg_bb(case):
    if case.engine == "bg_bb":
        with pytest.raises(wtyd.WtydError, match="BG/BB"):
            wtyd.simulate(50, model=case.model)
    else:
        assert wtyd.simulate(50, model=case.model).customer_id.nunique() == 50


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
