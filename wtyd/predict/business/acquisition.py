"""How many customers will first appear, forecast from the log's own first purchases."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from wtyd.data.customers import Customers
from wtyd.data.holes import Hole
from wtyd.data.tables.plan import Acquisitions
from wtyd.data.window import GRACE
from wtyd.durations import YEAR
from wtyd.predict.business.trend import project

MOST_BINS = 110  # four years of fortnights
FURTHEST = 5 * YEAR  # later years repeat the last of these
SAMPLE = 2**16


class Arrivals:
    """What the forecast needs of a base that streams past: first purchases by day, and an even sample."""

    def __init__(self) -> None:
        self.daily = pd.Series(dtype=float)
        self._samples: list[Customers] = []
        self._seen, self._stride = 0, 1

    def add(self, block: Customers) -> None:
        self.daily = self.daily.add(first_purchases(block), fill_value=0)
        self._samples.append(block[(self._seen + np.arange(len(block))) % self._stride == 0])
        self._seen += len(block)
        while self._seen > SAMPLE * self._stride:
            sample = self.sample
            self._samples, self._stride = [sample[np.arange(len(sample)) % 2 == 0]], 2 * self._stride

    def watch(self, blocks: Iterable[Customers]) -> Iterator[Customers]:
        for block in blocks:
            self.add(block)
            yield block

    @property
    def sample(self) -> Customers:
        return Customers.concatenate([each for each in self._samples if len(each)])


def first_purchases(customers: Customers) -> pd.Series:
    return count_by_day(customers.first_time)


def count_by_day(times: np.ndarray) -> pd.Series:
    """For each whole day since 1970 that has any."""
    day = np.floor(times).astype(np.int64)
    first = day.min() if len(day) else 0
    counts = np.bincount(day - first)
    return pd.Series(counts[counts > 0], index=first + np.flatnonzero(counts))


def forecast_acquisitions(
    arrivals: pd.Series, sample: Customers, horizon: float, holes: Sequence[Hole] = ()
) -> Acquisitions:
    """`arrivals` counts everyone's first purchases by day since 1970; `sample` is seen from the cutoff."""
    window, start, step = sample.window, arrivals.index.min(), date_step(sample)
    last = math.floor(window.cutoff)
    if _is_closed(arrivals, sample):
        closed = (
            f"No customer has first bought since {window.show(arrivals.index.max())}, so the log is taken for a "
            "closed cohort, with no new customers to come. Give a plan if there will be some."
        )
        return Acquisitions(np.array([0, horizon]), np.zeros(2), warnings=(closed,))
    if step > 1 or last > sample.times.max() + GRACE:  # what follows the last date was not observed
        last = max(math.floor(sample.times.max()), arrivals.index.max())

    # Whole weeks, or the log's own coarser periods: other bins would beat against those.
    span = last - start + step
    width = step * max(round((1 if span < 56 else 7 if span < YEAR / 2 else 14) / step), 1)
    seen = min(round(span / width) if step > 7 else math.ceil(span / width), MOST_BINS)
    ahead = math.ceil((window.cutoff - last + min(horizon, FURTHEST)) / width) + 1
    edges = last + width * np.arange(-seen, ahead + 1.0)
    counts = np.histogram(arrivals.index, edges[: seen + 1] + step / 2, weights=arrivals.to_numpy(float))[0]
    ages = (edges - start + step).clip(min=0)
    decline, exposure = (
        _unseen_share(sample, (ages[1:] + ages[:-1]) / 2, span),
        _exposure(edges[: seen + 1] + step, holes),
    )
    rates, draws = project(counts, ages / YEAR, decline, exposure)

    days, counts = edges[seen:] - math.floor(window.cutoff), np.vstack([rates, draws]) * width / YEAR
    totals = np.pad(counts.cumsum(1), ((0, 0), (1, 0)))
    short = (
        f"The log covers {span:.0f} days, too few to tell a season from a trend in new customers. "
        "Read their forecast with its interval, or give a plan."
    )
    return Acquisitions(days, totals[0], totals[1:], (short,) * bool(span < YEAR - 1))


def date_step(sample: Customers) -> float:
    """Days between the dates that the log can hold: 1, or about a week, month or year where it is dated by those."""
    gaps = np.diff(np.unique(np.floor(sample.times)))
    return 1.0 if len(gaps) < 2 or gaps.min() < 7 else float(gaps[gaps < 1.5 * gaps.min()].mean())


def _exposure(starts: np.ndarray, holes: Sequence[Hole]) -> np.ndarray:
    """The share of each bin, between its first day and the next one's, that the log has seen."""
    lost = sum((1 - hole.share) * np.diff(starts.clip(hole.first, hole.last + 1)) for hole in holes)
    return (1 - lost / np.diff(starts)).clip(min=1e-3)


def _is_closed(arrivals: pd.Series, sample: Customers) -> bool:
    """Whether first purchases stopped dead while trade went on."""
    latest = arrivals.index.max()
    quiet, since = sample.window.cutoff - latest, (sample.times >= latest + 1).sum()
    return quiet >= 28 and since >= 30 and arrivals[arrivals.index > latest - quiet].sum() >= 30


def _unseen_share(sample: Customers, ages: np.ndarray, span: float) -> np.ndarray:
    """How first purchases would fall with the log's age in a steady business that it joined midway; 1 at `span`.

    A purchase looks like a first one if the ITT before it is longer than the log's age. So this is the survival
    function of the ITTs, by Kaplan-Meier, continued as a floor plus a power law.
    """
    ended = np.append(sample.is_repeat[1:], False)
    waits = np.where(ended, np.roll(sample.times, -1), sample.window.cutoff) - sample.times
    order = np.lexsort((~ended, waits))
    survival = np.append(1, np.cumprod(1 - ended[order] / np.arange(len(waits) + 1, 1, -1)))

    def at(age: np.ndarray | float) -> np.ndarray:
        return survival[np.searchsorted(waits[order], age)]

    reach, ages = 0.75 * span, np.append(ages, span)  # few purchases are old enough to show longer ITTs
    quarter, half, whole = at(reach * np.array([0.25, 0.5, 1]))
    shrink = min((half - whole) / max(quarter - half, 1e-12), whole / half, 0.99)  # of the fall, octave on octave
    octaves = np.log2((ages / reach).clip(min=1))
    shares = at(ages.clip(max=reach)) - (half - whole) * shrink * (1 - shrink**octaves) / (1 - shrink)
    return shares[:-1] / shares[-1]
