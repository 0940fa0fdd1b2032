"""The Poisson deviance, by which forecasts of counts are compared."""

import numpy as np
from scipy.special import xlogy


def deviance(actual: np.ndarray, mean: np.ndarray, *, rescaled: bool = False) -> np.ndarray:
    """For each count. With the forecast `rescaled` to the actual total, it judges who buys and not how much all do."""
    mean = np.maximum(mean * (actual.sum() / mean.sum() if rescaled else 1), 1e-9)
    return 2 * (xlogy(actual, actual / mean) - actual + mean)
