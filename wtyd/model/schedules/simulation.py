"""Draw the purchases of buyers on a schedule."""

import numpy as np
import torch

from wtyd.model.schedules.law import LEVELS, Schedules


@torch.no_grad()
def draw_scheduled(
    schedules: Schedules, born: np.ndarray, end: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The customer and date of each repeat purchase up to `end`, for average customers who join on the dates `born`."""
    weights = schedules.log_weights.double().flatten().softmax(0).numpy()
    node, made = rng.choice(len(weights), len(born), p=weights), [(born[:0], born[:0])]
    a, b = (each[0].numpy() for each in schedules.churn(torch.zeros(1, len(schedules.effects), dtype=torch.float64)))
    lengths = torch.arange(int(1.1 * (end - born.min(initial=end))) + 40)  # any longer gap passes the end
    for index, cycle in enumerate(schedules.cycles):
        for level, survival in enumerate(schedules.survival(cycle, lengths).T.numpy()):
            rows = np.flatnonzero(node == index * len(LEVELS) + level)
            at, churn = born[rows], rng.beta(a[index, level], b[index, level], len(rows))
            while len(rows):
                at = at + cycle.calendar_days(at, np.searchsorted(-survival, -rng.random(len(rows))))
                kept = (rng.random(len(rows)) > churn) & (at <= end)
                rows, at, churn = rows[kept], at[kept], churn[kept]
                made.append((rows, at))
    who, date = (np.concatenate(column) for column in zip(*made, strict=True))
    return who, date
