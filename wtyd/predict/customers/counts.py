"""The chance of each number of purchases, from a law that is matched to what the engine says of the count.

The chance of none is exact, and the purchases after the first have the engine's mean and variance. For a customer who
stays, their number is a beta-binomial; one who leaves on the way makes a random part of that number.
With very many trials a beta-binomial is the negative binomial. A regular buyer has a ceiling, so the trials are cut
down until the law's upper tail is no heavier than the engine's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaln

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.predict.customers.scoring import score
from wtyd.predict.fitted import Fitted

TAIL = 0.01  # the engine's highest quantile has this much above it
TRIALS = (1e3, 3.0, 2.0, 1.5, 1.25, 1.1, 1.0)  # in multiples of that quantile, in the order in which they are tried
REACH = 4  # in the same multiples, how far the law is followed
CELLS = 2**20  # customers times counts that are worked out at once


@dataclass(frozen=True)
class _Later:
    """Of the purchases that follow the first, given that there is one. Each field is [B]."""

    stays: np.ndarray  # the chance of lasting to the horizon
    early: np.ndarray  # the share of the others whose chance of leaving falls to zero over the horizon
    mean: np.ndarray  # for someone who stays
    variance: np.ndarray
    ceiling: np.ndarray
    quantile: np.ndarray  # for anyone; no more than `tail` should lie above it
    tail: np.ndarray

    @classmethod
    def of(cls, scores: dict[str, np.ndarray], alive_halfway: np.ndarray, ceiling: np.ndarray) -> "_Later":
        active, expected = scores["p_active"].clip(min=1e-300), scores["expected_purchases"]
        mean = (expected / active - 1).clip(min=0)
        square = (scores["variance"] + expected**2) / active - 2 * mean - 1
        leaving = (scores["p_alive"] - scores["p_alive_at_horizon"]).clip(min=1e-300)
        early = (4 * (scores["p_alive"] - alive_halfway) / leaving - 2).clip(0, 1)
        # A uniform part of n has the moments n / 2 and n^2 / 3 + n / 6, and a triangular one n / 3 and (n^2 + n) / 6.
        share, share_of_square = 1 / 2 - early / 6, 1 / 3 - early / 6
        fewest_stay = (mean / ceiling.clip(min=1) - share) / (1 - share)
        stays = np.maximum(scores["p_alive_at_horizon"] / active, fewest_stay).clip(0, 1)
        mean = mean / (stays + (1 - stays) * share)
        square = (square - (1 - stays) * mean / 6) / (stays + (1 - stays) * share_of_square)
        quantile = scores["purchases_high"].astype(int) - 1
        return cls(stays, early, mean, (square - mean**2).clip(min=0), ceiling, quantile, TAIL / active)

    def __getitem__(self, rows: np.ndarray) -> "_Later":
        return _Later(**{name: values[rows] for name, values in vars(self).items()})

    def chances(self, width: int) -> np.ndarray:
        """[B, width] from zero on."""
        chances, rows = np.zeros((len(self.mean), width)), np.arange(len(self.mean))
        for multiple in TRIALS:
            some = self[rows]
            chances[rows] = found = some._with_trials(multiple, width)
            above = 1 - (found * (np.arange(width) <= some.quantile[:, None])).sum(1)
            if not len(rows := rows[(above > 1.5 * some.tail) & (some.quantile >= 1)]):
                break
        return chances

    def _with_trials(self, multiple: float, width: int) -> np.ndarray:
        fewest = np.floor(self.mean + self.variance / self.mean.clip(min=1e-12)) + 1  # or the variance is out of reach
        binomial = self.mean**2 / (self.mean - self.variance).clip(min=1e-12)  # with more, it would be too large
        wanted = np.minimum(multiple * self.quantile.clip(min=1), binomial)
        trials = np.minimum(np.maximum(np.ceil(wanted), fewest), self.ceiling)
        staying = _beta_binomial(trials.clip(min=1), self.mean, self.variance, width)
        parts = np.arange(1, width + 1)
        uniform = (staying / parts)[:, ::-1].cumsum(1)[:, ::-1]
        triangular = (2 * staying / (parts * (parts + 1)))[:, ::-1].cumsum(1).cumsum(1)[:, ::-1]
        leaving = uniform + self.early[:, None] * (triangular - uniform)
        return self.stays[:, None] * staying + (1 - self.stays[:, None]) * leaving


def count_probabilities(fitted: Fitted, histories: Histories, options: ForecastOptions, most: int) -> np.ndarray:
    """[B, most + 1], where the last column is the chance of `most` or more."""
    columns = score(fitted, histories, replace(options, interval=1 - 2 * TAIL))
    scores, days = {name: values.numpy() for name, values in columns.items()}, fitted.bg_bb_period
    # A model in whole periods counts one purchase in each at most.
    periods = scores.get("periods", np.full(len(histories), round(options.horizon / days) if days else np.inf))
    halfway = score(fitted, histories, replace(options, horizon=options.horizon / 2))["p_alive_at_horizon"].numpy()
    later, active = _Later.of(scores, halfway, periods - 1), scores["p_active"]

    chances, order = np.zeros((len(active), most + 1)), np.argsort(-later.quantile)
    while len(order):  # those with like quantiles together, since the largest sets the cost
        width = max(REACH * (later.quantile[order[0]] + 2), most)
        rows, order = np.split(order, [max(CELLS // width, 1)])
        chances[rows, 1:most] = active[rows, None] * later[rows].chances(width)[:, : most - 1]
    chances[:, 0] = 1 - active
    chances[:, most] = (active - chances[:, 1:most].sum(1)).clip(min=0)
    return chances


def _beta_binomial(trials: np.ndarray, mean: np.ndarray, variance: np.ndarray, width: int) -> np.ndarray:
    """[B, width]. A count that is steadier than a binomial is a mixture of one and the two counts around its mean."""
    share = (mean / trials).clip(1e-100, 1 - 1e-9)
    binomial = trials * share * (1 - share)
    correlation = ((variance / binomial - 1) / (trials - 1).clip(min=1)).clip(1e-3 / trials, 1 - 1e-6)
    a, b, n = (share * (1 / correlation - 1))[:, None], ((1 - share) * (1 / correlation - 1))[:, None], trials[:, None]

    counts = np.arange(width)
    left = (n - counts[:-1]).clip(min=1)
    steps = np.log(left / (counts[:-1] + 1) * (counts[:-1] + a) / (left - 1 + b))
    log_none = betaln(a, b + n) - betaln(a, b)
    chances = np.exp(np.where(counts <= n, log_none + np.pad(steps.cumsum(1), ((0, 0), (1, 0))), -np.inf))

    steadiest = (1 - abs(counts - np.minimum(mean, trials)[:, None])).clip(min=0)
    least = mean % 1 * (1 - mean % 1)
    weight = ((binomial - variance) / (binomial - least).clip(min=1e-12)).clip(0, 1)[:, None]
    return weight * steadiest + (1 - weight) * chances
