"""Build a network from its config, for training and for loading alike."""

import torch

from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.encoders.base import Encoder
from wtyd.inference.objectives.base import Objective
from wtyd.model.heterogeneity.laws import Heterogeneity
from wtyd.model.hypernetworks import Hypernetwork
from wtyd.model.lifetime.base import Lifetime
from wtyd.model.population import Population
from wtyd.model.renewal.base import Renewal
from wtyd.model.structure import Structure
from wtyd.parts import Config, part_factory

PARTS = ("renewal", "lifetime", "heterogeneity", "prior", "encoder", "objective")


def build_network(
    config: Config, covariates: int = 0, structure: Structure | None = None, *, trust: bool = True
) -> AmortizedModel:
    """Without `trust`, only WTYD's own classes are imported. Starting weights follow `config["seed"]`."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config["seed"])
        population = Population(
            part_factory(config, "renewal", Renewal, trust)(),
            part_factory(config, "lifetime", Lifetime, trust)(),
            part_factory(config, "prior", Hypernetwork, trust),
            covariates,
            part_factory(config, "heterogeneity", Heterogeneity, trust)(),
            structure,
        )
        objective = part_factory(config, "objective", Objective, trust)()
        return AmortizedModel(population, part_factory(config, "encoder", Encoder, trust), objective)
