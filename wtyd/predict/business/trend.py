"""A structural time series for counts: level, damped trend and season, as a Gaussian process on logs.

The parts' variances are fitted by marginal likelihood under weak priors. Exponential smoothing, as statsmodels
has it, needs two whole years for a season and knows no counting noise; here one year's bump is shared out between
season and level.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize
from scipy.special import softmax

PRIOR_SPREAD = 0.7  # of the log of a part's size: a factor of four either way is two deviations
SHARES = (0, 0.5, 1)
VAGUE = 25.0  # the variance of the overall level
DRAWS = 1000


# For three kinds of shop, the sizes in logs on which the priors of the parts in `_kernels` centre.
SHOPS = (
    (0.3, 0.3, 0.3, 0.03, 0.2, 0.15, 0.1),  # it wanders: round figures near what the logs of docs/benchmarks.md give
    (0.01, 0.01, 0.3, 0.3, 0.03, 0.01, 0.01),  # it follows a curve, whose trend is then trusted further
    (0.03, 0.01, 0.01, 0.01, 0.03, 0.01, 0.01),  # it stands still, so that a small shop's noise is not a trend
)


def project(
    counts: np.ndarray, edges: np.ndarray, decline: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Continue `counts` [N], seen in the first N of the bins between `edges` [N + F + 1], in years since the log began.

    Gives the counts a year to expect [F], and draws [DRAWS, F] of what they may be before Poisson noise. A share of
    the counts may follow the curve `decline` [N + F]; the forecast averages over that share, and over
    the kinds of shop, by their evidence. `exposure` [N] is the share of each bin that was observed.
    """
    seen, ages = len(counts), (edges[1:] + edges[:-1]) / 2
    logs, noise = _log_rates(counts, np.diff(edges)[:seen] * exposure)
    kernels = _kernels(ages, edges[seen])
    offsets, past = logs.mean() + np.log1p(np.outer(SHARES, decline - 1)), kernels[:, :seen, :seen].copy()
    fits = [(each, *_fit(logs - each[:seen], noise, past, sizes)) for each in offsets for sizes in SHOPS]
    weights = softmax([evidence for *_, evidence in fits])

    rng, expected, draws = np.random.default_rng(0), 0, []
    for weight, (offset, variances, _) in zip(weights, fits, strict=True):
        whole = np.tensordot(variances, kernels, 1) + VAGUE
        gain = np.linalg.solve(whole[:seen, :seen] + np.diag(noise), whole[:seen, seen:]).T  # [F, N]
        mean, spread = offset[seen:] + gain @ (logs - offset[:seen]), whole[seen:, seen:] - gain @ whole[:seen, seen:]
        shocks = rng.standard_normal((round(weight * DRAWS / 2), len(mean))) @ np.linalg.cholesky(spread).T
        draws += [mean + shocks, mean - shocks]
        # Passing ups and downs add up to more than their median; an error in the level does not average out.
        expected += weight * (mean + variances[-2:].sum() / 2)
    return np.exp(expected), np.exp(np.concatenate(draws))


def _kernels(ages: np.ndarray, now: float) -> np.ndarray:
    """[parts, N + F, N + F] each part's covariance at unit size. The last two parts pass; the others last."""
    s, t = ages[:, None], ages
    # A slope that forgets itself over two years is an Ornstein-Uhlenbeck process; this is its integral.
    from_s, from_t, between = (2 * (abs(x) + 2 * np.expm1(-abs(x) / 2)) for x in (s, t, s - t))
    launch = np.log(ages[:, None] + [1 / 12, 2]) * [1, 3]
    growth = np.where(ages < now, ages, now - 5 * np.expm1((now - ages).clip(max=0) / 5))
    apart = 24 * abs(np.sin(np.pi * (s - t))) / np.pi  # in half months, round the year
    parts = (
        np.minimum(s, t),  # the level, a random walk
        from_s + from_t - between,  # the damped trend
        launch @ launch.T,  # growth as a power of the age of a shop that is new, or two years old
        np.outer(growth, growth),  # growth at a constant rate, which fades over the five years to come
        (1 + apart) * np.exp(-apart),  # the season, by Matern's 3/2 kernel
        np.exp(-12 * abs(s - t)),  # campaigns, which last about a month
        np.eye(len(ages)),
    )
    return np.stack(parts)


def _fit(
    values: np.ndarray, noise: np.ndarray, kernels: np.ndarray, sizes: tuple[float, ...]
) -> tuple[np.ndarray, float]:
    """The parts' most probable variances, and the log evidence there."""
    usual = np.log(sizes)

    def loss(log_sizes: np.ndarray) -> tuple[float, np.ndarray]:
        variances, surprise = np.exp(2 * log_sizes), (log_sizes - usual) / PRIOR_SPREAD
        factor = cho_factor(np.tensordot(variances, kernels, 1) + VAGUE + np.diag(noise))
        precision = cho_solve(factor, np.eye(len(values)))
        pull = precision @ values
        slopes = variances * np.tensordot(kernels, precision - np.outer(pull, pull)) + surprise / PRIOR_SPREAD
        return (values @ pull + surprise @ surprise) / 2 + np.log(np.diag(factor[0])).sum(), slopes

    best = minimize(loss, usual, jac=True, method="L-BFGS-B", bounds=[(-6, 1.5)] * len(usual), tol=1e-6)
    return np.exp(2 * best.x), -best.fun


def _log_rates(counts: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Poisson counts as Gaussian logs and their variances, expanded about a guess that is sound for zeros too."""
    nearby = uniform_filter1d(counts / widths, 9 + round(50 / max(counts.mean(), 0.5))) * widths + 0.1
    guess = (counts + 3) / (1 + 3 / nearby)
    return np.log(guess / widths) + counts / guess - 1, 1 / guess
