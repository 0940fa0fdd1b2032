"""Remember the scores of short histories, which recur in block after block of a large log."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns, ProcessGroup
from wtyd.predict.customers.scoring import score
from wtyd.predict.fitted import Fitted

CAPACITY = 2**19


def scorer_of(
    fitted: Fitted, options: ForecastOptions, processes: ProcessGroup | None = None
) -> Callable[[Histories], Columns]:
    """`score` for block after block."""
    compute = partial(score, fitted, options=options, processes=processes)
    return compute if fitted.engine.scores_are_cheap else ScoreCache(compute)


class ScoreCache:
    def __init__(self, compute: Callable[[Histories], Columns]) -> None:
        self.compute = compute
        self.keys = pd.Index(np.empty(0, dtype=np.uint64))
        self.columns: Columns = {}

    def __call__(self, histories: Histories) -> Columns:
        keys = histories.fingerprints()
        place = self.keys.get_indexer(keys)
        new = np.flatnonzero(place < 0)
        table = self.columns
        if len(new):
            computed = self.compute(histories[torch.from_numpy(new)])
            place[new] = len(self.keys) + np.arange(len(new))
            table = {name: torch.cat([table.get(name, values[:0]), values]) for name, values in computed.items()}

            short = new[(histories.frequency.numpy()[new] <= 1) & ~pd.Index(keys[new]).duplicated()]
            short = short[: CAPACITY - len(self.keys)]
            kept = torch.from_numpy(np.concatenate([np.arange(len(self.keys)), place[short]]))
            self.keys = self.keys.append(pd.Index(keys[short]))
            self.columns = {name: values[kept] for name, values in table.items()}
        return {name: values[torch.from_numpy(place)] for name, values in table.items()}
