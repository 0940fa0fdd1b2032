"""The likelihood of a base too large for memory, summed a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from wtyd.data.histories import Histories
from wtyd.inference.mle.joint import JointLikelihood
from wtyd.inference.mle.likelihood import Likelihood, Point

Everyone = tuple[Callable[[], Iterator[Histories]], int]
"""What starts a pass over the base's blocks, and how many customers they hold."""


class Streamed:
    """Everyone's likelihood, of the kind of a `sample`'s, whose `top` gives the curvature. Ranks share it out."""

    def __init__(
        self,
        sample: Likelihood | JointLikelihood,
        top: Point,
        blocks: Callable[[], Iterator[Histories]],
        customers: int,
    ) -> None:
        self.sample, self.blocks, self.customers = sample, blocks, customers
        self.free, self.tolerance = sample.free, 0.1
        self.curvature = (top.spread if top.learned is None else top.learned) * customers / sample.customers

    def at(self, values: np.ndarray) -> Point:
        sample, world = self.sample, self.sample.world
        alone, total = replace(world, rank=0, size=1), np.zeros(len(values) + 1)
        for index, block in enumerate(self.blocks()):
            if index % world.size == world.rank:
                total += sample.of(block, alone).without_prior(values)
        prior = np.append(*sample.log_prior(values))
        total = np.sum(world.gather([total]), 0) + prior
        return Point(values, total[0], total[1:], self.curvature)
