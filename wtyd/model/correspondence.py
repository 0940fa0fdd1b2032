"""The paper's Proposition 1 (Eq. 15): which Weibull regularity is closest, in KL, to a Gamma's."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import elementwise
from scipy.special import digamma

from wtyd.errors import WtydError


def weibull_to_gamma(k: ArrayLike) -> np.ndarray:
    """Convert a regularity of WTYD's, which is a Weibull shape, to the Gamma shape that Pareto/GGG would report.

    Args:
        k: One or more positive Weibull shapes.

    Example:
        >>> wtyd.weibull_to_gamma(customers["regularity"])
    """
    k = _positive(k)
    return k / (np.euler_gamma + digamma(1 + 1 / k))


def gamma_to_weibull(k: ArrayLike) -> np.ndarray:
    """Convert a regularity of Pareto/GGG's, which is a Gamma shape, to the shape of the closest Weibull of equal mean.

    Args:
        k: One or more positive Gamma shapes.

    Example:
        >>> wtyd.gamma_to_weibull([1.0, 2.0])
    """
    k = _positive(k)
    bracket = (np.minimum(k, 1) / 2, np.maximum(k, 1) * 2)  # the answer lies between k and one
    return elementwise.find_root(lambda guess, goal: weibull_to_gamma(guess) - goal, bracket, args=(k,)).x[()]


def _positive(k: ArrayLike) -> np.ndarray:
    values = np.asarray(k, dtype=float)
    if not (np.isfinite(values) & (values > 0)).all():
        raise WtydError("A concentration must be a positive, finite number.")
    return values
