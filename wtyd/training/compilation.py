"""Inference compilation: teach the encoder on simulated customers, whose latents are known."""

from dataclasses import replace

import numpy as np
import torch

from wtyd.data.histories import Histories
from wtyd.inference.amortized import AmortizedModel
from wtyd.model.simulation import draw_histories, draw_latents

BATCH = 256
MOST_PURCHASES = 300  # expected, for a simulated customer; a longer history teaches nothing new


def compile_encoder(
    network: AmortizedModel, like: Histories, customers: int, steps: int, rng: np.random.Generator
) -> None:
    """Fit the encoder to the starting population, observed for the same spans as the customers in `like`."""
    population = network.population
    model = like[torch.from_numpy(rng.integers(len(like), size=customers))]
    with torch.no_grad():
        # Covariates start with no effect, so made-up effects teach the encoder to read the real ones later.
        made_up = torch.from_numpy(rng.normal(0, 0.4, (customers, len(population.names))))
        coordinates = population.coordinates(model) + made_up * population.prior.movable
    latents = draw_latents(population, population.theta(coordinates), rng)
    total_time = model.total_time.minimum(MOST_PURCHASES / latents.rate)
    simulated = replace(draw_histories(population.renewal, latents, total_time, rng), covariates=model.covariates)

    optimizer = torch.optim.Adam(network.encoder.parameters(), lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rows = torch.from_numpy(rng.integers(customers, size=BATCH))
        log_q = network.objective.log_q(network.encode(simulated[rows], coordinates[rows]), latents[rows])
        optimizer.zero_grad()
        (-log_q.mean()).backward()
        if not torch.nn.utils.clip_grad_norm_(network.encoder.parameters(), 10.0).isfinite():
            optimizer.zero_grad()
        optimizer.step()
        schedule.step()
    optimizer.zero_grad()
