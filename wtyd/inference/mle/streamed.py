"""The likelihood of a base too large for memory, summed a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from wtyd.data.histories import Histories
from wtyd.inference.mle.surface import BoundedValues, Point, SampleSurface

TOLERANCE = 0.1  # nats


@dataclass(frozen=True)
class HistoryStream:
    """`blocks` starts a pass over this many `customers`."""

    blocks: Callable[[], Iterator[Histories]]
    customers: int


class StreamedSurface:
    """The surface of a whole stream, whose blocks the ranks share out. A `sample` gives the curvature at its `top`."""

    def __init__(self, sample: SampleSurface, top: Point, stream: HistoryStream) -> None:
        self.sample, self.stream = sample, stream
        self.customers, self.tolerance = stream.customers, TOLERANCE
        curvature = top.score_covariance if top.bfgs_hessian is None else top.bfgs_hessian
        self.curvature = curvature * stream.customers / sample.customers

    @property
    def free(self) -> BoundedValues:
        return self.sample.free

    def at(self, values: np.ndarray) -> Point:
        sample, processes = self.sample, self.sample.processes
        total = np.zeros(len(values) + 1)
        for index, block in enumerate(self.stream.blocks()):
            if index % processes.size == processes.rank:
                total += sample.of(block, processes.alone()).without_prior(values)
        total = np.sum(processes.gather([total]), 0) + np.append(*sample.log_prior(values))
        return Point(values, total[0], total[1:], self.curvature)
