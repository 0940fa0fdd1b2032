"""Each customer's exact posterior: fixed nodes under the proposal, refined wherever they fall short."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.posterior.grid import GridPosterior, weigh
from wtyd.inference.posterior.proposal import CODE_SIZE, Proposal
from wtyd.model.parameters import Theta, take
from wtyd.model.population import Population
from wtyd.numerics.nodes import Nodes, grid

GRIDS = ((4, 8), (6, 9), (10, 20), *((14, 28),) * 2, *((24, 56),) * 9, *((40, 128),) * 2)  # values of k, and of rate
ROUGH, COARSE, FINE, DENSE = 0, 1, 2, 5  # places in GRIDS
NODES_AT_ONCE = 2**18  # enough that threads seldom wait for the interpreter, few enough to stay in the cache
TOLERANCE = 0.01


def integrate(
    population: Population, coordinates: Tensor, histories: Histories, code: Tensor, least: int = ROUGH
) -> Iterator[tuple[Tensor, GridPosterior]]:
    """Yield every customer once, in groups: their rows and their nodes, on grid `least` or a finer one.

    `coordinates` [B, P] are the customers' parameters, and `code` [10, B] corrects their proposals. A doubtful
    result is redone on the next grid, under a proposal refitted to it; that depends on no one else's history.
    """
    code, at_once = code.clone(), NODES_AT_ONCE * (16 if code.is_cuda else 1)
    per_customer = population.renewal.regularity.per_customer
    # The long gone have the simplest posteriors, and one-time buyers the widest.
    long_gone = per_customer & (histories.silence * histories.frequency > 6 * histories.recency)
    stage_of = torch.where(histories.frequency == 0, FINE, torch.where(long_gone, ROUGH, COARSE)).clamp(min=least)

    for stage, (ks, rates) in enumerate(GRIDS):
        reach = 4.8 if stage >= FINE else 4.2
        if not per_customer:  # one axis is cheap, and the classic models' flat ridges feel even the far tail
            ks, rates, reach = 1, 3 * rates, 6.5
        if not len(due := (stage_of == stage).nonzero()[:, 0]):
            continue
        nodes = grid(ks, rates, reach, code.device)
        for rows in (due[run] for run in histories.chunks(max(at_once // (ks * rates), 1), due)):
            theta = population.theta(coordinates[rows])
            still = {name: values.detach() for name, values in theta.items()}
            proposal = Proposal(population, histories[rows], still, code[:, rows])
            posterior = weigh(population, theta, proposal, nodes, inner=8 if stage >= FINE else 6)
            needed = _grid_needed(posterior, nodes, stage)
            if population.periods and stage == DENSE + 1:  # whole periods leave no needle to close in on
                needed = torch.where(needed > stage, len(GRIDS) - 1, needed)
            posterior, needed = replace(posterior, unresolved=needed == len(GRIDS)), needed.clamp(max=len(GRIDS) - 1)
            if (needed > stage).any():
                bad, good = (needed > stage).nonzero()[:, 0], (needed == stage).nonzero()[:, 0]
                again = rows[bad]
                if stage > ROUGH:  # which has too few nodes to refit from
                    missed = posterior[bad]
                    proposal = Proposal(population, histories[again], take(still, bad), code[:, again])
                    code[:, again] = proposal.refit(missed.log_k, missed.log_rate, missed.weight.double())
                stage_of[again] = needed[bad]
                rows, posterior = rows[good], posterior[good]
            if len(rows):
                yield rows, posterior


def poisson_alive(population: Population, theta: Theta, histories: Histories, log_likelihood: Tensor) -> GridPosterior:
    """Nodes for Poisson buyers given that they are alive, when the rate's posterior is a known Gamma.

    They keep even a P(alive) of 1e-20 right to four digits, which the posterior's own nodes do not reach.
    """
    code = log_likelihood.new_zeros(CODE_SIZE, len(histories))
    proposal = Proposal(population, histories, theta, code, given_alive=True)
    nodes = weigh(population, theta, proposal, grid(1, 24, 5.5, code.device))
    return replace(nodes, p_alive=(nodes.p_alive * (nodes.log_likelihood - log_likelihood).exp()).clamp(max=1))


def _grid_needed(posterior: GridPosterior, nodes: Nodes, stage: int) -> Tensor:
    """[B] `stage` where its answers can be trusted, and else a later one."""
    trusted = _resolved(posterior) if stage >= FINE else _well_proposed(posterior, nodes)
    # A clockwork buyer whose fate is in doubt has a cliff in the rate, and often a second peak at a low k.
    overdue = (posterior.mean_k() > 8) & (posterior.p_alive > 1e-4) & (posterior.p_alive < 0.98)
    if stage == ROUGH:
        return torch.where(trusted & ~overdue & (posterior.p_alive < TOLERANCE / 2), ROUGH, COARSE)
    return torch.where(overdue & (stage < DENSE), DENSE, torch.where(trusted, stage, stage + 1))


def _well_proposed(posterior: GridPosterior, nodes: Nodes) -> Tensor:
    """Whether the effective sample size is near its best, which is all that a coarse grid can vouch for."""
    weight, mass = posterior.weight, nodes.log_mass.exp().float()
    misfit = (weight.square() / (mass + 1e-4)).sum((0, 1)) - 1
    return (misfit < 0.12) & (_edge_mass(weight) < _edge_mass(mass) + 2 * TOLERANCE)


def _resolved(posterior: GridPosterior) -> Tensor:
    """Whether every other node, along either axis, gives the same answers."""
    weight = posterior.weight
    both = torch.stack([weight, posterior.given_alive * posterior.p_alive.float()])
    error = (both[:, ::2].sum(1) - both[:, 1::2].sum(1)).sum(1).abs()
    if weight.shape[1] > 1:
        error = error + (both[:, :, ::2].sum(2) - both[:, :, 1::2].sum(2)).sum(1).abs() / 4
    return (error.amax(0) < TOLERANCE) & (_edge_mass(weight) < TOLERANCE / 10)


def _edge_mass(weight: Tensor) -> Tensor:
    mass = (weight[0] + weight[-1]).sum(0)
    return mass + (weight[:, 0] + weight[:, -1]).sum(0) if weight.shape[1] > 1 else mass
