"""Second-order steps to the maximum of the exact likelihood.

Stochastic gradients crawl along the ridges of these likelihoods, so the fit ends here.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from wtyd.inference.mle.surface import Point, Surface


def shortfall(surface: Surface, point: Point) -> float:
    """About how many nats one more step would gain."""
    return float(_step(surface, point, point.score_covariance, radius=1.0)[1])


def maximize(surface: Surface, steps: int) -> tuple[Point, bool]:
    """Trust-region quasi-Newton steps within the bounds. Returns the top, and whether it was reached.

    The curvature starts from the scores' covariance (BHHH) and learns from each step (BFGS).
    """
    free, customers, tolerance = surface.free, surface.customers, surface.tolerance
    point = surface.at(free.get().clip(free.low, free.high))
    curvature, radius, reached = point.score_covariance, 1.0, False
    for remaining in range(steps, -1, -1):
        if not np.isfinite(point.score_covariance).all():
            break
        reached = abs(_step(surface, point, curvature, radius=1.0)[1]) < tolerance
        if reached or not remaining:
            break
        step, promised = _step(surface, point, curvature, radius)
        trial = surface.at(point.values + step)
        # Gradients measure a small gain better than two log-likelihoods do, which each carry quadrature error.
        gain = (point.gradient + trial.gradient) @ step / 2
        if abs(trial.log_likelihood - point.log_likelihood) > 0.05 + 2e-5 * customers:
            gain = trial.log_likelihood - point.log_likelihood
        if not np.isfinite(gain):
            radius /= 4
            continue
        curvature = _learn(curvature, step, point.gradient - trial.gradient)
        radius = min(2 * radius, 1.0) if gain > promised / 4 else np.abs(step).max() / 3
        if gain > 0:
            point = trial
        elif promised < 20 * tolerance and radius < 1e-3:  # what is left is quadrature error
            reached = True
            break
    if reached:  # so short a step needs no checking
        point = replace(point, values=point.values + _step(surface, point, curvature, radius=0.03)[0])
    free.set(point.values)
    return replace(point, bfgs_hessian=curvature), bool(reached)


def _step(surface: Surface, point: Point, curvature: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """The best step for a quadratic model inside the box, and the gain that the model promises."""
    low = np.maximum(surface.free.low - point.values, -radius)
    high = np.minimum(surface.free.high - point.values, radius)
    # Values that press against a bound stay there; their steep slopes would only cost the solver its digits.
    loose = np.where(point.gradient > 0, high, -low) > 1e-9
    step = np.zeros_like(low)
    if loose.any():
        bends, axes = np.linalg.eigh(curvature[np.ix_(loose, loose)])
        root = np.sqrt(bends.clip(min=0) + 1e-6 + 1e-12 * abs(bends.max()))  # a flat direction needs a finite step
        model, box = ((axes * root).T, axes.T @ point.gradient[loose] / root), (low[loose], high[loose])
        step[loose] = lsq_linear(*model, box, method="bvls", tol=1e-15, max_iter=20 * len(root)).x
    return step, point.gradient @ step - step @ curvature @ step / 2


def _learn(curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    expected = curvature @ step
    bend = step @ expected
    if bend < 1e-14:
        return curvature
    if step @ fall < 0.2 * bend:
        share = 0.8 * bend / (bend - step @ fall)
        fall = share * fall + (1 - share) * expected
    return curvature - np.outer(expected, expected) / bend + np.outer(fall, fall) / (step @ fall)
