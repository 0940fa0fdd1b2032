"""What customers went on to buy, counted as the model counts purchases."""

import numpy as np

from wtyd.data.customers import Customers
from wtyd.predict.fitted import Fitted


def counted_repeats(fitted: Fitted, customers: Customers) -> np.ndarray:
    """[m] true for the repeat purchases. A model in whole periods counts only the first of each period."""
    return customers.repeats_in_new_periods(fitted.periods) if fitted.periods else customers.is_repeat


def count_purchases(fitted: Fitted, customers: Customers) -> tuple[np.ndarray, np.ndarray]:
    """[B] the repeat purchases up to the cutoff, and [B] those after it."""
    counted, later = counted_repeats(fitted, customers), customers.times > customers.window.cutoff
    before, after = (np.add.reduceat(counted & side, customers.start, dtype=np.int64) for side in (~later, later))
    return before, after
