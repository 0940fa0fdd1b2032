"""Prior quantities: what to expect of a customer who has only just made a first purchase."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns, ProcessGroup
from wtyd.predict.customers.scoring import score
from wtyd.predict.fitted import Fitted


def score_newcomers(
    fitted: Fitted, covariates: Tensor, options: ForecastOptions, processes: ProcessGroup | None = None
) -> Columns:
    """`score` for customers known only by their coded `covariates` [B, C]."""
    return score(fitted, Histories.newborn(covariates), replace(options, variational=False), processes)


def expected_frequency(fitted: Fitted, histories: Histories, processes: ProcessGroup | None = None) -> Tensor:
    """[B] the repeat purchases that covariates alone predict over each customer's own total time."""
    longest = max(histories.total_time.max().item(), 1e-6)
    ends = longest * np.linspace(0, 1, 13) ** 2
    counts = [
        score_newcomers(fitted, histories.covariates, ForecastOptions(end), processes)["expected_purchases"]
        for end in ends[1:]
    ]
    added = torch.stack([torch.zeros_like(counts[0]), *counts], 1).diff()
    elapsed = (histories.total_time[:, None] - torch.from_numpy(ends[:-1])) / torch.from_numpy(np.diff(ends))
    return (added * elapsed.clamp(0, 1)).sum(1)
