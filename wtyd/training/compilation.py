"""The data of inference compilation: simulated customers, whose latents are known."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.amortized import AmortizedModel
from wtyd.model.population import Population
from wtyd.model.simulation import Latents, draw_histories, draw_latents
from wtyd.parts import Config

MADE_UP_EFFECTS = 0.4  # their standard deviation in logs: factors of about 1.5, as covariates have on real logs


@dataclass(frozen=True)
class Synthetic:
    histories: Histories
    latents: Latents
    coordinates: Tensor  # [B, P]

    @classmethod
    @torch.no_grad()
    def draw(cls, population: Population, like: Histories, settings: Config, rng: np.random.Generator) -> "Synthetic":
        """From the starting population, observed for the same spans as the customers in `like`."""
        population, customers = copy.deepcopy(population).cpu(), settings["customers"]
        model = like[torch.from_numpy(rng.integers(len(like), size=customers))]
        # Covariates start with no effect, so made-up effects teach the encoder to read the real ones later.
        made_up = torch.from_numpy(rng.normal(0, MADE_UP_EFFECTS, (customers, len(population.names))))
        coordinates = population.coordinates(model) + made_up * population.prior.movable
        latents = draw_latents(population, population.theta(coordinates), rng)
        total_time = model.total_time.minimum((settings["max_purchases"] or torch.inf) / latents.rate)
        histories = draw_histories(population.renewal, latents, total_time, rng)
        return cls(replace(histories, covariates=model.covariates), latents, coordinates)

    def to(self, device: torch.device) -> "Synthetic":
        latents = Latents(*(values.to(device) for values in vars(self.latents).values()))
        return Synthetic(self.histories.to(device), latents, self.coordinates.to(device))

    def log_q(self, network: AmortizedModel, rows: Tensor) -> Tensor:
        """[rows] the encoder's log density for those customers' latents."""
        encoded = network.encode(self.histories[rows], self.coordinates[rows])
        return network.objective.log_q(encoded, self.latents[rows])
