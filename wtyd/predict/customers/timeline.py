"""One customer's P(alive) from day to day."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.predict.customers.scoring import p_alive
from wtyd.predict.fitted import Fitted


def alive_over_time(
    fitted: Fitted, customers: Sequence[Customers], variational: bool = False, points: int = 200
) -> list[pd.DataFrame]:
    """Each single customer's `p_alive` at each `date` up to the window's end, from what was known by then.

    Each purchase has two rows, just before it and at it (`purchase` is true), so that a line shows the jump.
    """
    frames, histories = [], []
    for customer in customers:
        window, first = customer.window, customer.times[0]
        bought = customer.times - first
        before = bought[1:] - np.diff(bought) * 1e-3 - bought[1:] * 2e-7
        if len(bought) > 1000:  # every row copies the history, so a very long one is drawn without its jumps
            bought, before = bought[:1], before[:0]
        even = np.linspace(0, window.end - first, points)
        if fitted.periods and not even[-1] % 1:  # nothing changes within a day
            even = even.round()
        ages = np.unique(np.concatenate([even, bought, before]))
        whole = customer.histories(fitted.coding, until=window.end)
        histories.append(whole[torch.zeros(len(ages), dtype=torch.int64)].until(torch.from_numpy(ages)))
        frames.append(pd.DataFrame({"date": window.dates(first + ages), "purchase": np.isin(ages, bought)}))
    chances = p_alive(fitted, Histories.concatenate(histories), variational)
    for frame, own in zip(frames, chances.split([len(frame) for frame in frames]), strict=True):
        frame.insert(1, "p_alive", own.numpy())
    return frames
