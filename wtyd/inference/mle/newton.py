"""Second-order steps to the maximum of the exact likelihood.

Stochastic gradients crawl along the ridges of these likelihoods, so the fit ends here.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from wtyd.inference.mle.joint import MARGIN, JointLikelihood
from wtyd.inference.mle.likelihood import Likelihood, Point
from wtyd.inference.mle.streamed import Streamed

Surface = Likelihood | JointLikelihood | Streamed


def maximize(likelihood: Likelihood, steps: int) -> tuple[Point, bool]:
    """`climb`; and where k must be a whole number, again with k pinned on either side of the best real one."""
    population, free = likelihood.network.population, likelihood.free
    point, reached = climb(likelihood, steps)
    if not (population.renewal.regularity.integer and population.fits_k):
        return point, reached
    coordinate = population.names.index("k")
    place, k = free.coordinate.tolist().index(coordinate), population.values()["k"]
    tops = []
    for whole in sorted({max(math.floor(k), 1), math.ceil(k - 1e-9)}):
        free.low[place], free.high[place] = math.log(whole), math.log(whole) + 1e-12
        tops.append(climb(likelihood, steps))
    point, reached = max(tops, key=lambda top: top[0].height)
    free.set(point.values)
    population.low[coordinate] = population.high[coordinate] = point.values[place]
    return point, reached


def climb_jointly(likelihood: JointLikelihood, steps: int) -> tuple[Point, bool]:
    """`climb`, and again on a new grid for as long as the priors of k and the rate have moved off the old one."""
    population = likelihood.population
    priors = [block != "lifetime" for block in population.blocks]
    reach = np.array([2 * MARGIN if each.meaning else 3 * MARGIN for each in population.declared])[priors]
    for _ in range(4):
        before = population.intercept.detach().cpu().numpy()[priors]
        point, reached = climb(likelihood, steps)
        likelihood.curvature = point.learned
        if (abs(population.intercept.detach().cpu().numpy()[priors] - before) < reach).all():
            break
        likelihood.lay_out()
    return point, reached


def shortfall(likelihood: Likelihood, point: Point) -> float:
    """About how many nats one more step would gain."""
    return float(_step(likelihood, point, point.spread, radius=1.0)[1])


def climb(likelihood: Surface, steps: int) -> tuple[Point, bool]:
    """Trust-region quasi-Newton steps within the bounds. Returns the top, and whether it was reached.

    The curvature starts from the scores' spread (BHHH) and learns from each step (BFGS).
    """
    free, customers, tolerance = likelihood.free, likelihood.customers, likelihood.tolerance
    point = likelihood.at(free.get().clip(free.low, free.high))
    curvature, radius, reached = point.spread, 1.0, False
    for remaining in range(steps, -1, -1):
        if not np.isfinite(point.spread).all():
            break
        reached = abs(_step(likelihood, point, curvature, radius=1.0)[1]) < tolerance
        if reached or not remaining:
            break
        step, promised = _step(likelihood, point, curvature, radius)
        trial = likelihood.at(point.values + step)
        # Gradients measure a small gain better than two heights do, which each carry quadrature error.
        gain = (point.gradient + trial.gradient) @ step / 2
        if abs(trial.height - point.height) > 0.05 + 2e-5 * customers:
            gain = trial.height - point.height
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
        point = replace(point, values=point.values + _step(likelihood, point, curvature, radius=0.03)[0])
    free.set(point.values)
    return replace(point, learned=curvature), bool(reached)


def _step(likelihood: Surface, point: Point, curvature: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """The best step for a quadratic model inside the box, and the gain that the model promises."""
    low = np.maximum(likelihood.free.low - point.values, -radius)
    high = np.minimum(likelihood.free.high - point.values, radius)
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
