"""The paper's Proposition 1 (Eq. 15): which Weibull regularity is closest, in KL, to a Gamma's."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import elementwise
from scipy.special import digamma

from wtyd.errors import WtydError


def weibull_to_gamma(k: ArrayLike) -> np.ndarray:
    """The Gamma concentration (as in Pareto/GGG) whose closest Weibull has concentration `k`."""
    k = _positive(k)
    return k / (np.euler_gamma + digamma(1 + 1 / k))


def gamma_to_weibull(k: ArrayLike) -> np.ndarray:
    """The concentration of the Weibull closest to a Gamma of concentration `k`. The two means are equal."""
    k = _positive(k)
    bracket = (np.minimum(k, 1) / 2, np.maximum(k, 1) * 2)  # the answer lies between k and one
    return elementwise.find_root(lambda guess, goal: weibull_to_gamma(guess) - goal, bracket, args=(k,)).x[()]


def _positive(k: ArrayLike) -> np.ndarray:
    values = np.asarray(k, dtype=float)
    if not (np.isfinite(values) & (values > 0)).all():
        raise WtydError("A concentration must be a positive, finite number.")
    return values
