"""Future cohorts, followed with the fitted model and scaled to how the latest real ones have bought.

The model's new customer is the average of all that the log has seen. That includes the long-standing regulars of a log
that starts in mid-business, and the early adopters of a young shop; those who come next are more like last year's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from wtyd.data.customers import Customers
from wtyd.data.sampling import thin
from wtyd.data.tables.plan import Acquisitions
from wtyd.data.window import Window
from wtyd.durations import YEAR
from wtyd.model.spend.freaks import without_freaks
from wtyd.predict.business.acquisition import date_step
from wtyd.predict.business.periods import month_ends
from wtyd.predict.fitted import Fitted
from wtyd.predict.value import new_customer_amounts

AGES = (30, 90, 180)  # days that part the ages which are scaled separately
CREDIBLE = 30  # purchases that weigh as much as the figure they correct: by Poisson noise, a prior of about 20%
MOST_COHORTS = 106


@dataclass(frozen=True)
class Future:
    """K cohorts, who arrive between `edges` [K + 1] days after the cutoff, over E periods."""

    edges: np.ndarray
    sizes: np.ndarray  # [K]
    draws: np.ndarray  # [D, K] of the sizes
    each: dict[str, np.ndarray]
    """[K, E] for one customer: `first` and `repeat` purchases; with amounts, `first_revenue` and `repeat_revenue`."""
    dispersion: float
    """A customer's repeat purchases, of mean m, have the variance m + dispersion m^2."""

    def total(self, name: str) -> np.ndarray:
        return self.sizes @ self.each[name]

    def only(self, cohorts: np.ndarray) -> "Future":
        return replace(self, sizes=self.sizes * cohorts, draws=self.draws * cohorts)

    def share(self, shares: dict[str, float]) -> "Future":
        """A segment, which brings these shares of what `each` holds."""
        size = shares["first"]
        draws = np.random.default_rng(0).binomial(self.draws, size) if len(self.draws) > 1 else self.draws * size
        each = {name: values * shares[name] / max(size, 1e-300) for name, values in self.each.items()}
        return replace(self, sizes=self.sizes * size, draws=draws, each=each)


def latest_cohorts(sample: Customers) -> Customers:
    """The last year's new customers, but none from the log's first half; or else the last tenth to have come."""
    cutoff, first = sample.window.cutoff, sample.first_time
    since = cutoff - min(YEAR, (cutoff - first.min()) / 2)
    return sample[first >= (since if (first >= since).sum() >= CREDIBLE else min(since, np.quantile(first, 0.9)))]


def whole_periods(fitted: Fitted, window: Window, days: np.ndarray) -> tuple[Window, np.ndarray, np.ndarray]:
    """In a log dated by week or month, a period's customers all count on its first day, as its purchases do.

    Gives the window at the end of the cutoff's own period; for each of `days` after the cutoff, the days from then
    to the end of the last period begun; and the days from the cutoff to that period's start.
    """
    periods = fitted.periods
    if not periods or periods.days <= 1 or window.period:
        return window, days, days
    now = periods.index(torch.tensor([window.cutoff], dtype=torch.float64))
    last = now + torch.tensor([periods.within(window.cutoff, each) for each in days])
    opening = periods.start(now + 1).item()
    closed = replace(window, cutoff=opening - (not window.time_unit_days))
    return closed, periods.start(last + 1).numpy() - opening, periods.start(last).numpy() - window.cutoff


def follow_cohorts(
    fitted: Fitted, sample: Customers, acquisitions: Acquisitions, ends: np.ndarray, cuts: np.ndarray
) -> Future:
    """`sample` is seen from the cutoff. Periods end `ends` days after it, and no cohort straddles those or `cuts`.

    The totals do not depend on the periods: where those need finer cohorts, these are scaled to the usual ones.
    """
    if fitted.spend:
        sample = without_freaks(sample, fitted.spend.large_order)
    usual = np.union1d(_weeks(ends[-1]), month_ends(sample.window, ends[-1]))
    edges = np.unique(np.concatenate([usual, ends, cuts]))
    future = _follow(fitted, sample, acquisitions, edges, ends)
    if len(edges) == len(usual):
        return future
    whole = _follow(fitted, sample, acquisitions, usual, ends[-1:])
    scales = {name: whole.total(name).sum() / max(future.total(name).sum(), 1e-300) for name in future.each}
    return replace(future, each={name: values * scales[name] for name, values in future.each.items()})


def _follow(
    fitted: Fitted, sample: Customers, acquisitions: Acquisitions, edges: np.ndarray, ends: np.ndarray
) -> Future:
    cutoff, latest = sample.window.cutoff, latest_cohorts(sample)
    _, covered, dated = whole_periods(fitted, sample.window, edges)
    whole_days = not (sample.times % 1).any()  # then those who come in (0, 7] are dated 1 to 7
    middle = np.minimum((dated[:-1] + dated[1:] + whole_days) / 2, dated[1:])
    born = cutoff + (middle if date_step(sample) == 1 else dated[1:])

    past = cutoff - _weeks(cutoff - latest.first_time.min() + 1)[::-1]
    week = np.searchsorted(past[1:-1], latest.times)  # [m] of each purchase
    weeks, cohort, sizes = np.unique(week[latest.start], return_inverse=True, return_counts=True)
    all_born, dates = (
        np.append(np.bincount(cohort, latest.first_time) / sizes, born),
        np.append(past, cutoff + edges[1:]),
    )
    covariates = thin(latest, 64).histories(fitted.coding).covariates
    expected = np.diff(fitted.renewal_engine.cohort_curve(covariates, all_born, dates)).clip(min=0)
    age = np.digitize((dates[1:] + dates[:-1]) / 2 - all_born[:, None], AGES)  # [cohorts, steps], as is `expected`

    then, now = np.s_[: len(weeks), : len(past) - 1], np.s_[len(weeks) :, len(past) - 1 :]
    came = np.bincount(age[cohort[latest.owner], week][latest.is_repeat], minlength=len(AGES) + 1)
    due = np.bincount(age[then].ravel(), (sizes[:, None] * expected[then]).ravel(), len(came))
    expected *= ((came + CREDIBLE * _ratio(came.sum(), due.sum())) / (due + CREDIBLE))[age]
    means = expected[then].sum(1)[cohort]
    dispersion = ((latest.tally() - means) ** 2 - means).sum() / (means @ means + CREDIBLE)

    each = {"first": np.eye(len(born)), "repeat": expected[now]}
    if latest.amounts is not None and (amounts := new_customer_amounts(fitted, np.append(latest.times, born))):
        for name, kind, usual in zip(("first", "repeat"), (~latest.is_repeat, latest.is_repeat), amounts, strict=True):
            seen, unit = np.flatnonzero(kind & ~np.isnan(latest.amounts)), usual.mean()
            scale = _ratio(latest.amounts[seen].sum() / unit, usual[seen].sum() / unit)
            each[f"{name}_revenue"] = each[name] * usual[-len(born) :] * scale
    starts = np.searchsorted(edges, np.append(0, ends[:-1]))
    each = {name: np.add.reduceat(values, starts, axis=1) for name, values in each.items()}
    return Future(edges, *acquisitions.between(covered), each, max(float(dispersion), 0.0))


def _weeks(span: float) -> np.ndarray:
    """Edges from zero to `span`, a whole number of weeks apart."""
    return np.append(np.arange(0.0, span, 7 * math.ceil(span / 7 / MOST_COHORTS)), span)


def _ratio(actual: float, expected: float) -> float:
    return (actual + CREDIBLE) / (expected + CREDIBLE)
