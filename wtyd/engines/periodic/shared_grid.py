"""Nodes of k and rate that all customers share, and how far each can be trusted.

They are a trapezoid rule, whose error on a smooth peak falls geometrically with the step. The width of a
customer's peak is known from their number of gaps, so the error is bounded before any sum is taken.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit, gammaln, loggamma
from torch import Tensor
from torch.nn.functional import embedding_bag

from wtyd.model.heterogeneity.distributions import Distribution
from wtyd.model.parameters import Theta
from wtyd.model.population import Population
from wtyd.model.renewal.discrete import SMALLEST_K, fastest_log_rate
from wtyd.numerics.nodes import GOLDEN

STEP = 1.7  # in posterior standard deviations; the rule's error on a normal peak is then 0.002 in each row
TAIL = 1e-5  # of the prior, beyond each end
K_SPAN = (1e-20, 600.0)
DEEPEST = 400  # how far the log rate may reach below what a log can see. A Gamma with a shape of 0.03 gets there.
LONG_HISTORY = 64  # gaps
K_WORTH = 1.65  # what a Weibull gap says of log k where the rate is unknown: pi squared over six
MOST_RATES = 48  # in a row, times the root of the gaps; a base of subscribers would ask for thousands
SHARES = (1 / 4, 1 / 2, 1, 3 / 2, 4, 16)  # of the grid's own number of gaps, at which the error is tabulated
FEWEST_GAPS = 3  # that any part of a grid is laid out for
SAME_LAW = 0.02  # nats by which a history's likelihood may differ between rows of k that are merged
Stretch = Callable[[np.ndarray], np.ndarray]  # a smooth factor on the step, by place


@dataclass(frozen=True)
class MergedRows:
    """Rows of k that all give one law of gaps, as those far beyond the cap do. One row of nodes stands for them."""

    log_k: Tensor  # [R], starting with the row that is kept
    log_height: Tensor  # [R]
    nodes: Tensor  # [N] one for the nodes of that row, and zero elsewhere

    def log_gain(self, prior: Distribution) -> Tensor:
        """[B, 1] the log of the `prior`'s mass in all the rows, over that in the row which is kept."""
        log_mass = prior.log_density(self.log_k[:, None]) + self.log_height[:, None]
        return (log_mass.logsumexp(0) - log_mass[0])[:, None]


@dataclass(frozen=True)
class SharedGrid:
    """N nodes in rows of one k, fine enough for histories of about `gaps` gaps."""

    gaps: int
    log_k: Tensor  # [N]
    log_rate: Tensor  # [N]
    log_volume: Tensor  # [N]
    error: Tensor  # [N, len(SHARES)] a bound on the relative error of a posterior that sits at this node
    merged: tuple[MergedRows, ...] = ()

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        population: Population,
        gaps: int,
        margin: float = 0.0,
        spacing: float = STEP,
        tail: float = TAIL,
        oval: bool = False,
        with_errors: bool = True,
        shifted: bool = False,
        fast_tail: float = 1.0,
    ) -> "SharedGrid":
        """For the average customer's parameters, and those whose log rate is up to `margin` away from them.

        An `oval` grid leaves out the corners, where k and the rate are both unlikely. Where k has a cap, the nodes
        thin out wherever no history can be sharp, and reach further into the tails instead. A fit has no use for
        the errors, which take most of the time. A `shifted` grid's rows, and its rates, lie half a step further on.
        The rates leave out at most `fast_tail` of their prior at the upper end, where the heaviest buyers are.
        """
        values, renewal = population.values(), population.renewal
        theta = {name: each.cpu() for name, each in population.average_theta().items()}
        log_k, height, sharpest = np.log([values.get("k", 1.0)]), np.ones(1), values.get("k", 1.0)
        counts, largest_k = np.array(SHARES) * gaps, population.structure.largest_k
        shift = 0.5 if shifted else 0.0
        edge = 3 * math.sqrt(gaps)  # the mass beyond an end, over that of the last node, which shrinks with the step
        error_in_k, unlikely = np.zeros((1, len(SHARES))), np.ones(1)
        if renewal.regularity.per_customer:
            prior = population.heterogeneity.regularity(theta)
            shape = prior.nearest_gamma().shape.item()
            low, knee, sharpest, high = np.clip(_quantiles(prior, np.array([tail, 0.02, 0.97, 1 - tail])), *K_SPAN)
            # The likelihood flattens out below this, though that of a long history does so much later.
            knee = min(max(knee, 0.03 if largest_k and gaps >= LONG_HISTORY else 0.2), high)
            low, knee, high = np.log([low, knee, high]) + margin / 2 * np.array([-1, -1, 1])
            # Laid out for less than `K_WORTH`, since most of its customers have fewer gaps than the grid is made for.
            step, stretch = spacing / math.sqrt(shape + 1.2 * gaps), _past_the_cap(largest_k, shape, gaps)
            log_k, height = _rule(low, knee, high, step, 0.5 + shift, stretch)
            error_in_k = _aliasing(shape + K_WORTH * counts, np.minimum(height / stretch(log_k), 1.2 * step)[:, None])
            error_in_k[[0, -1]] = edge
            relative = prior.log_density(torch.from_numpy(log_k)) - prior.log_density(prior.mean().log())
            unlikely = relative.exp().numpy().clip(min=1e-9)

        alike = _rows_with_one_law(log_k, largest_k, gaps)
        for same in alike:  # the mass beyond the grid's end is then a small part of the row's
            error_in_k[same[0]] = np.average(error_in_k[same], 0, unlikely[same] * height[same])
            unlikely[same[0]] = unlikely[same].max()
        left_out = {row for same in alike for row in same[1:]}

        prior = population.heterogeneity.rate(theta)
        shape = prior.nearest_gamma().shape.item()
        tails = (tail / unlikely).clip(max=3e-3) if oval else np.full(len(log_k), tail)
        # What a gap says of the log rate: the habit's share, and about one from any other component.
        worth, most = (
            renewal.information(population.capped(torch.as_tensor(k, dtype=torch.float64))).numpy()
            + len(population.components)
            for k in (np.exp(log_k).clip(min=0.05), [sharpest])
        )
        rows = []
        acting_k = population.capped(torch.from_numpy(log_k).exp()).clamp(min=SMALLEST_K)
        fastest = fastest_log_rate(renewal, acting_k.to(population.device)).cpu().numpy()
        fastest -= math.log(population.structure.periods.days)
        chances = np.stack([tails, np.full_like(tails, 0.01), 1 - tails.clip(max=fast_tail)])
        lows, knees, highs = np.log(_quantiles(prior, chances)) + margin * np.array([[-1], [-1], [1]])
        for row, each in enumerate(worth):
            if row in left_out:
                continue
            low, knee, high = lows[row], knees[row], highs[row]
            knee = min(max(knee, -math.log(4 * population.structure.span)), high)  # a slower rate is hardly seen
            step = spacing / math.sqrt(shape + gaps * max(min(each, most[0]), 0.5))
            step = max(step / (1 if len(worth) > 1 else 2), (high - knee) / MOST_RATES / math.sqrt(gaps))
            # Each row is shifted by its own fraction of a step, so that errors cancel across rows.
            stretch = np.ones_like
            if largest_k:
                stretch = _at_extreme_rates(population.structure.span, fastest[row], shape, gaps, each)
            log_rate, width = _rule(
                max(low, knee - (DEEPEST if largest_k else 60)), knee, high, step, (GOLDEN * row + shift) % 1, stretch
            )
            scale, error = math.sqrt(max(each, 0.25)), np.zeros((len(width), len(SHARES)))
            if with_errors:
                error = _aliasing(
                    counts + 1 + shape / scale**2, scale * np.minimum(width / stretch(log_rate), 2 * step)[:, None]
                )
            error[[0, -1]] = edge
            columns = (np.full(len(width), log_k[row]), log_rate, np.log(width * height[row]))
            rows.append((*columns, (error + error_in_k[row]).clip(min=1e-6)))

        def moved(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(population.device)

        node_log_k, log_rates, log_volume, errors = (moved(np.concatenate(each)) for each in zip(*rows, strict=True))
        merged = [
            MergedRows(moved(log_k[same]), moved(np.log(height[same])), (node_log_k == log_k[same[0]]).float())
            for same in alike
        ]
        return cls(gaps, node_log_k, log_rates, log_volume, errors, tuple(merged))

    def log_prior(self, population: Population, theta: Theta) -> Tensor:
        """[B or 1, N] float32: the prior's log mass at each node (Eqs. 13 and 14)."""
        heterogeneity = population.heterogeneity
        log_k = self.log_k if population.renewal.regularity.per_customer else None
        log_mass = heterogeneity.log_density_table(theta, self.log_rate, log_k).float() + self.log_volume.float()
        if not self.merged:
            return log_mass
        gains = torch.cat([rows.log_gain(heterogeneity.regularity(theta)) for rows in self.merged], 1)
        return log_mass.addmm_(gains.float(), torch.stack([rows.nodes for rows in self.merged]))

    def onto(self, coarse: "SharedGrid") -> Callable[[Tensor], Tensor]:
        """What moves weights [B, N] to the `coarse` nodes so that smooth functions keep their means."""
        rows, sizes = coarse.log_k.cpu().unique_consecutive(return_counts=True)
        row, across = _cubic(self.log_k.cpu(), rows)
        places, weights = (torch.zeros(*row.shape, 4, dtype=kind) for kind in (torch.long, torch.float64))
        for i, knots in enumerate(coarse.log_rate.cpu().split(sizes.tolist())):
            node, side = (row == i).nonzero().T
            place, along = _cubic(self.log_rate.cpu()[node], knots)
            places[node, side, : place.shape[1]] = place + sizes[:i].sum()
            weights[node, side, : place.shape[1]] = along * across[node, side, None]
        places, order = places.flatten().sort(stable=True)
        offsets = torch.searchsorted(places, torch.arange(len(coarse.log_k)))
        nodes, offsets, shares = (
            each.to(self.log_k.device)
            for each in (order // weights[0].numel(), offsets, weights.flatten()[order].float())
        )
        return lambda weight: (
            embedding_bag(nodes, weight.T.contiguous(), offsets, mode="sum", per_sample_weights=shares).T
        )


def _quantiles(prior: Distribution, chances: np.ndarray) -> np.ndarray:
    return prior.quantile(torch.from_numpy(chances.flatten())).numpy().reshape(chances.shape)


def _past_the_cap(largest_k: float | None, shape: float, gaps: int) -> Stretch:
    """Gaps say ever less of a log k that is beyond its cap, and the rows there need only follow its prior."""
    if not largest_k:
        return np.ones_like

    def stretch(log_k: np.ndarray) -> np.ndarray:
        felt = expit(2.5 * (math.log(1.2 * largest_k) - log_k)) ** 2
        return np.sqrt((shape + 1.2 * gaps) / (shape + 1.2 * (gaps * felt + min(gaps, FEWEST_GAPS) * (1 - felt))))

    return stretch


def _rows_with_one_law(log_k: np.ndarray, largest_k: float | None, gaps: int) -> list[np.ndarray]:
    """Runs of rows below the smallest k that acts, and far beyond the cap. Each starts with its innermost row."""
    if not largest_k:
        return []
    # The k that acts falls short of the cap by (cap / k)^4 / 4, and each gap feels about that much.
    beyond = largest_k * (gaps / 4 / SAME_LAW) ** 0.25
    runs = np.flatnonzero(log_k < math.log(SMALLEST_K))[::-1].copy(), np.flatnonzero(log_k > math.log(beyond))
    return [run for run in runs if len(run) > 1]


def _at_extreme_rates(span: float, log_fastest: float, shape: float, gaps: int, worth: float) -> Stretch:
    """No one who buys slowly has many gaps, even in twice the `span` of the training log.

    And beyond the fastest rate that whole periods can show, a gap says little of the rate, however regular it is.
    """

    def stretch(log_rate: np.ndarray) -> np.ndarray:
        possible = 2 * FEWEST_GAPS + 2 * span * np.exp(log_rate.clip(max=10))
        felt = worth - max(worth - 4, 0) * expit(6 * (log_rate - log_fastest))
        return np.sqrt(
            (shape + worth * gaps) / (shape + felt / np.sqrt(np.sqrt(gaps**-4.0 + 1 / np.square(np.square(possible)))))
        )

    return stretch


def _rule(
    low: float, knee: float, high: float, step: float, shift: float, stretch: Stretch
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and their widths: from `high` down to `knee` a `step` apart, times the `stretch` at each place.

    Then they grow ever wider, for a log-Gamma's long left tail.
    """
    bend = max(2 * step * stretch(np.array(knee)).item(), 0.25)
    places = np.linspace(high + shift * step * stretch(np.array(high)), knee - 8 * bend, 1024)
    steps_taken = np.append(0, (-np.diff(places) / (step * stretch((places[1:] + places[:-1]) / 2))).cumsum())
    even = np.interp(np.arange(steps_taken[-1]), steps_taken, places)[::-1]
    growth = np.exp((knee - even) / bend - 1.5)
    nodes = even - bend * growth
    kept = np.append(nodes[1:], np.inf) >= low
    return nodes[kept], (step * stretch(even) * (1 + growth))[kept]


def _aliasing(shape: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The trapezoid rule's relative error on the log of a Gamma variable, by Poisson summation."""
    return np.minimum(2 * np.exp(loggamma(shape + 2j * np.pi / step).real - gammaln(shape)), 1)


def _cubic(x: Tensor, knots: Tensor) -> tuple[Tensor, Tensor]:
    """[X, 4] the nearest of rising `knots`, and their Lagrange weights."""
    order, x = min(4, len(knots)), x.clamp(knots[0], knots[-1])
    index = (torch.searchsorted(knots, x) - 2).clamp(0, len(knots) - order)[:, None] + torch.arange(order)
    near, own = knots[index], torch.eye(order, dtype=torch.bool)
    factors = (x[:, None, None] - near[:, None]) / (near[:, :, None] - near[:, None]).masked_fill(own, 1)
    return index, factors.masked_fill(own, 1).prod(2)
