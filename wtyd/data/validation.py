"""The validation customers of Algorithm 1."""

import numpy as np
import torch

from wtyd.data.histories import SAME_MOMENT, Histories

OBSERVED_SHARE = 2 / 3  # of each one's own window, as in the paper's studies; the rest is to be predicted
MOST = 1000  # by default; more would say little more
FEWEST = 50  # with fewer the density is noise, and the fit needs them more


def split(
    histories: Histories, fraction: float, most: int | None, rng: np.random.Generator
) -> tuple[Histories, Histories | None]:
    """Training and validation customers, stratified by how much they buy in the part to be predicted."""
    count = min(int(fraction * len(histories)), most or len(histories))
    if count < FEWEST:
        return histories, None
    observed_until = histories.by_gap(OBSERVED_SHARE * SAME_MOMENT * histories.total_time)
    later = histories.sum((histories.elapsed > observed_until).long())
    order = np.lexsort((rng.random(len(histories)), later.numpy()))
    held = torch.zeros(len(histories), dtype=torch.bool)
    held[order[((np.arange(count) + 0.5) * len(histories) / count).astype(int)]] = True
    return histories[(~held).nonzero()[:, 0]], histories[held.nonzero()[:, 0]]


def observed_part(histories: Histories) -> Histories:
    return histories.until(OBSERVED_SHARE * histories.total_time)


def with_shorter_windows(training: Histories, count: int) -> Histories:
    """Adds the observed parts of `count` training customers.

    An encoder with no guess to lean on fails on windows unlike any that it has seen, as a cohort's observed parts are.
    """
    some = training[torch.arange(count) * len(training) // count]
    return Histories.concatenate([training, observed_part(some)])
