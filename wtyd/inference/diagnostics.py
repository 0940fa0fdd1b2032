"""How good is the encoder? Quadrature and Newton steps repair its faults, so holdout figures cannot say."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.objectives.collapsed import Collapsed
from wtyd.inference.parallel import Columns, one_thread
from wtyd.inference.posterior.adaptive import COARSE, FINE, GRIDS

CUSTOMERS = 1000  # training customers who stand in when none are held out
REPEATS = 8  # of the bound's noise, for the final figure


def diagnose(network: AmortizedModel, histories: Histories, *noises: Tensor) -> Columns:
    """Four figures, each [B].

    `inference_gap` is the exact `log_likelihood` less the objective's bound (Cremer, Li and Duvenaud, 2018).
    `effective_sample_size` is Kish's, as a share of the draws. `finer_grid` is one where the quadrature had to refine.
    """
    objective, encoded = copy.copy(network.objective), network.encode(histories)
    objective.trim = 0.0  # an estimate from truncated noise is no bound
    bounds = torch.stack([objective.terms(encoded, noise).bound for noise in noises])
    effective = objective.effective_share(encoded, noises[0])

    exact, finer = torch.empty_like(bounds[0]), torch.empty_like(bounds[0])
    first = torch.where(histories.frequency == 0, GRIDS[FINE][1], GRIDS[COARSE][1])
    first = first * (1 if network.population.renewal.regularity.per_customer else 3)
    for rows, posterior in network.posteriors(histories, least=COARSE):
        exact[rows], finer[rows] = posterior.log_likelihood, (first[rows] < len(posterior.log_rate)).double()
    gaps = exact - bounds
    if isinstance(objective, Collapsed):
        # Its exp(bound) is unbiased for the likelihood, so this control variate has mean zero. Under a good
        # proposal it removes most of the noise, which would otherwise be larger than the gap.
        gaps = gaps + torch.where(effective > 0.9, (-gaps).expm1(), 0)
    return {
        "log_likelihood": exact,
        "inference_gap": gaps.mean(0),
        "effective_sample_size": effective,
        "finer_grid": finer,
    }


@torch.no_grad()
def summarize_inference(network: AmortizedModel, held_out: Histories | None, training: Histories) -> dict[str, Any]:
    """The summary's `inference_gap` and `inference`."""
    some = held_out or training[torch.arange(0, len(training), math.ceil(len(training) / CUSTOMERS))]
    generator, device = torch.Generator().manual_seed(0), network.device
    with one_thread():
        noises = (network.objective.noise(len(some), generator).to(device) for _ in range(REPEATS))
        columns = diagnose(network, some.to(device), *noises)
    means = {name: mean if math.isfinite(mean := each.mean().item()) else None for name, each in columns.items()}
    del means["log_likelihood"]
    return {
        "inference_gap": means.pop("inference_gap"),
        "inference": means | {"customers": len(some), "held_out": held_out is not None},
    }
