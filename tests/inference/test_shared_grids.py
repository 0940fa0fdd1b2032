"""What makes the shared grids quick, each beside a slower way to the same answer."""

import copy
import runpy

import numpy as np
import pytest
import torch
from examples import ROOT, customers_of, in_whole_days, network_of, score
from scipy import stats
from scipy.special import expit, gammaln, logsumexp

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.engines.periodic.grids import SharedGrids
from wtyd.engines.periodic.node_sums import sum_over_nodes
from wtyd.engines.periodic.rough import RoughForecast
from wtyd.engines.periodic.surface import EVERY_HISTORY_ROUGHLY, PeriodicSurface
from wtyd.inference.parallel import ProcessGroup

reference_for = runpy.run_path(str(ROOT / "benchmarks" / "reference.py"))["reference_for"]
TODAY = 1000


def with_many_regulars():
    """Much of the prior of k lies far beyond its cap, and some below the smallest k that acts."""
    network = network_of(s_lambda=0.3, r_lambda=1.0, s_k=0.5, r_k=0.05)
    return in_whole_days(network, "lapses", today=TODAY, largest_k=12.0)


def days_of(gaps, silence):
    return (TODAY - silence - sum(gaps) + np.cumsum([0, *gaps])).astype(int).tolist()


def test_the_written_gradient_of_the_sums_over_nodes_is_autograds():
    torch.manual_seed(0)
    inputs = [each.requires_grad_() for each in (3 * torch.randn(5, 40), -3 * torch.rand(5, 40), torch.rand(5, 40))]
    weights, (joint, censored, gone) = torch.randn(2, 5).double(), inputs
    plain = torch.stack([(joint + censored).logsumexp(1), (joint.exp() * gone).sum(1).log()])
    written = torch.stack(sum_over_nodes(*(each.clone() for each in inputs), torch.ones(1, 40))[:2])
    np.testing.assert_allclose(written.detach(), plain.detach(), atol=1e-5)
    slopes = (torch.autograd.grad((weights * each).sum(), inputs) for each in (written, plain))
    for found, expected in zip(*slopes, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_rows_of_k_that_are_merged_keep_their_prior_mass():
    network = with_many_regulars()
    assert len(SharedGrids(network.population).tables(1).grid.merged) == 2
    gaps = [[], [30.0, 30.0], [9.0] * 12, [1.0] * 9, [1.0, 80.0, 2.0, 300.0, 1.0]]
    found = score(network, Histories.of(gaps, [sum(each) + 20 for each in gaps]), ForecastOptions(30))
    for row, own in enumerate(gaps):
        exact = reference_for(network.population, 0, TODAY + 31).answers(days_of(own, 20), TODAY, 30, draws=100)
        assert found["log_likelihood"][row] == pytest.approx(exact["log_likelihood"], abs=0.04)
        assert found["p_alive"][row] == pytest.approx(exact["p_alive"], abs=0.003)


def test_a_very_long_history_is_resolved_by_the_shared_grids_alone(monkeypatch):
    network, gaps = with_many_regulars(), [1.0, 1.0, 1.0, 1.0, 1.0, 2.0] * 80 + [40.0, 1.0]
    monkeypatch.setattr(type(network), "posteriors", lambda *_: pytest.fail("It took adaptive quadrature."))
    found = score(network, Histories.of([gaps], [sum(gaps) + 3]), ForecastOptions(30))
    assert not found["unresolved"].item()
    log_k, log_rate = np.arange(-1, 5, 0.05), np.arange(-0.5, 1.5, 0.008)
    joint = reference_for(network.population, 0, TODAY).joint(days_of(gaps, 3), TODAY, log_k[:, None], log_rate)[0]
    assert found["log_likelihood"].item() == pytest.approx(logsumexp(joint) + np.log(0.05 * 0.008), abs=0.1)


@pytest.mark.parametrize(("parts", "additions"), [((), ("lapses", "cohorts")), (("renewal.regularity=shared",), ())])
def test_kept_tables_and_threads_change_no_value_of_a_surface(parts, additions):
    population = in_whole_days(network_of(*parts), *additions).population
    histories = customers_of(network_of().population, torch.arange(100.0, 400).double())[1]

    def surface(cores):
        return PeriodicSurface(copy.deepcopy(population), histories, EVERY_HISTORY_ROUGHLY, ProcessGroup(cores=cores))

    used, values = surface(cores=2), surface(cores=1).free.get()
    np.testing.assert_allclose(used.at(values).score_covariance, surface(cores=1).at(values).score_covariance)
    for nudge in 0.1 * np.eye(len(values)):
        fresh = surface(cores=1)
        for each in (used, fresh):
            each.free.set(values + nudge)
        np.testing.assert_allclose(used.by_customer(), fresh.by_customer(), atol=1e-5)


def test_a_rough_forecast_reaches_a_buyer_far_out_in_the_tail_of_the_rates():
    network = in_whole_days(network_of("renewal=exponential", s_lambda=1.0, r_lambda=30.0), today=TODAY)
    histories = Histories.of([[1.0, 2.0, 4.0] * 60, [9.0] * 20], [421.0, 185.0])
    rough = RoughForecast.of(PeriodicSurface(network.population, histories, EVERY_HISTORY_ROUGHLY), [90])
    np.testing.assert_allclose(
        rough.expected, score(network, histories, ForecastOptions(90))["expected_purchases"], 0.1
    )


@pytest.mark.parametrize("period", [1.0, 1 / 8])
def test_lapses_in_float32_keep_their_digits_however_long_the_gap(period):
    population = with_many_regulars().population
    k, log_rate = torch.tensor([0.5, 3.0, 3.0]).double(), torch.tensor([0.3, 0.3, 0.002]).double().log()
    law, start = population.period_law(k, log_rate), torch.tensor([[0.5], [7.5], [400.5], [30_000.5]]).double()
    log_odds, log_median, spread = (each.detach().numpy() for each in population.components["lapses"](-log_rate))
    acting = population.capped(k).numpy()
    habit = stats.weibull_min(acting, scale=np.exp(-log_rate.numpy() - gammaln(1 + 1 / acting)))
    lapse = stats.lognorm(spread, scale=np.exp(log_median))
    by_habit, by_lapse = (each.sf(start.numpy()) - each.sf(start.numpy() + period) for each in (habit, lapse))
    expected = np.log(expit(-log_odds) * by_habit + expit(log_odds) * by_lapse)
    for dtype, tolerance in ((torch.float32, 5e-3), (torch.float64, 1e-6)):
        found = law.log_between(start, torch.full_like(start, period), dtype)
        np.testing.assert_allclose(found.detach(), expected, atol=tolerance)


def test_forecast_tables_are_kept_only_once_in_steady_use_and_give_the_same_answers(monkeypatch):
    monkeypatch.setattr("wtyd.engines.periodic.renewal_tables.CELLS_KEPT", 0)
    tables = SharedGrids(with_many_regulars().population).forecasts(0, TODAY, 90, crude=False, steady=True)
    weight, age = torch.rand(50, tables.tables.nodes), torch.linspace(0.5, 300, 50).double()
    first, held = tables.average(weight, age), []
    for _ in range(3):
        held.append(tables.nbytes)
        order = torch.randperm(50)
        np.testing.assert_allclose(tables.average(weight[order], age[order]), first[:, order], rtol=1e-4)
    assert held[0] == held[1] < held[2] == tables.nbytes


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("additions", [("lapses",), ("anniversary",), ("lapses", "anniversary", "dormancy")])
def test_a_gap_that_no_component_can_explain_has_a_finite_chance_and_gradient(additions, dtype):
    population = in_whole_days(network_of(), *additions).population
    values = [each.values for each in population.additions().values()]
    for each in population.additions().values():
        each.values.data[-1] = each.low[-1]  # the narrowest spread
    k, log_rate = (
        torch.cartesian_prod(torch.tensor([1e-3, 1, 12, 600]), torch.tensor([-400.0, -5, 0, 8, 40])).double().T
    )
    law, start = population.period_law(k, log_rate), torch.tensor([[0.5], [40.5], [1e6]]).double()
    logs = torch.cat([law.log_between(start, torch.ones_like(start), dtype), law.log_survival(start, dtype)])
    assert logs.isfinite().all()
    assert (logs[2] - law.log_survival(start.new_tensor(3.0), dtype) < -10).all(), "Two floors made it likely."
    assert torch.cat(torch.autograd.grad(logs.sum(), values)).isfinite().all()
