"""A brute-force reference for buyers on a schedule: loops over dates and plain simulation, sharing no code with WTYD.

Dates are days since 1970.
"""

from calendar import monthrange
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.special import betaln, logsumexp
from scipy.stats import fisk, gmean

EPOCH, LONGEST = date(1970, 1, 1), 12_000


@cache
def due_dates(start: int) -> np.ndarray:
    """The same day of each month from `start` on."""
    first = EPOCH + timedelta(start)
    months = [divmod(12 * first.year + first.month - 1 + ahead, 12) for ahead in range(LONGEST // 28)]
    dates = [date(year, month + 1, min(first.day, monthrange(year, month + 1)[1])) for year, month in months]
    return np.array([(each - EPOCH).days for each in dates])


@cache
def readings(start: int, in_months: bool, days: int) -> np.ndarray:
    """A gap's length in standard days, on the day of its start and on each of so many `days` after."""
    dates = start + np.arange(days + 1)
    if not in_months:
        return dates - start
    month = np.searchsorted(due_dates(start) - 15, dates, side="right") - 1
    return 31 * month + dates - due_dates(start)[month]


@dataclass
class ScheduleReference:
    """`cycles` are pairs of a count and whether it is of months. `levels` are triples of skip, jitter and off-cycle."""

    cycles: list[tuple[int, bool]]
    levels: list[tuple[float, float, float]]
    weights: np.ndarray  # [cycles, levels]
    shape: dict[str, float]

    def __post_init__(self):
        self.survival = np.array([[self.law(*cycle, *level) for level in self.levels] for cycle in self.cycles])

    def law(self, count, in_months, skip, jitter, off):
        """The chance of a gap longer than each standard day."""
        value, length = {name: np.exp(each) for name, each in self.shape.items()}, count * (31 if in_months else 1)
        reach, days = min((length - 1) // 2, 6), np.arange(LONGEST)
        offsets, mass = np.arange(-reach, reach + 1), np.zeros(2 * LONGEST)
        more = np.r_[1, skip * (1 + np.arange(LONGEST // length + 2) / value["skip_scale"]) ** -2.5]
        for cycles, chance in enumerate(-np.diff(more), 1):
            mass[cycles * length + offsets] += chance * jitter ** abs(offsets) / (jitter ** abs(offsets)).sum()
        astray = fisk.sf(days, value["off_sharpness"], scale=value["off_median"] * length)
        paused = fisk.sf(days, value["pause_sharpness"], scale=length + value["pause_median"])
        pause = value["pause_odds"] / (1 + value["pause_odds"])
        return (1 - pause) * ((1 - off) * (1 - mass.cumsum()[:LONGEST]) + off * astray) + pause * paused

    def churn(self, count, in_months):
        """The Beta's a and b, each by level."""
        shape, months = self.shape, count if in_months else count * 12 / 365.25
        relative = np.array(self.levels) / gmean(self.levels)
        powers = [shape["churn_by_skips"], shape["churn_by_jitter"], shape["churn_by_off_cycle"]]
        odds = np.exp(shape["churn_odds"]) * months ** shape["churn_slope"] * (relative**powers).prod(1)
        return np.exp(shape["churn_concentration"]) * np.array([odds, np.ones_like(odds)]) / (1 + odds)

    def answers(self, bought, now, horizon, draws=4000, seed=0):
        """The log-likelihood, P(alive), and the chance of one purchase or more, two or more, and so on."""
        alive, gone = np.zeros((2, *self.weights.shape))
        for index, (count, in_months) in enumerate(self.cycles):
            survival, (a, b), gaps = self.survival[index], self.churn(count, in_months), np.log(self.weights[index])
            for start, end in pairwise(bought):
                before, after = readings(start, in_months, end - start)[-2:]
                gaps = gaps + np.log(survival[:, before] - survival[:, after])
            quiet = survival[:, readings(bought[-1], in_months, now - bought[-1])[-1]]
            alive[index] = gaps + np.log(quiet) + betaln(a, b + len(bought)) - betaln(a, b)
            gone[index] = gaps + betaln(a + 1, b + len(bought) - 1) - betaln(a, b)
        log_likelihood, rng = logsumexp([alive, gone]), np.random.default_rng([seed, *bought])
        made, p_alive = np.zeros(horizon + 1), np.exp(logsumexp(alive) - log_likelihood)
        churns = [self.churn(*cycle) for cycle in self.cycles]
        for node in rng.choice(alive.size, draws, p=np.exp(alive - logsumexp(alive)).ravel()):
            index, level = divmod(node, len(self.levels))
            (a, b), last, seen, count = churns[index][:, level], bought[-1], now, 0
            staying = 1.0
            while True:
                ahead = self.survival[
                    index, level, readings(last, self.cycles[index][1], now + horizon - last)[seen - last :]
                ]
                last = seen = seen + int(np.searchsorted(-ahead, -ahead[0] * rng.random()))
                if last > now + horizon:
                    break
                made[count] += staying
                count += 1
                staying *= (b + len(bought) + count - 1) / (a + b + len(bought) + count - 1)
        return log_likelihood, p_alive, p_alive * made / draws


def mixture_answers(habit, schedules: ScheduleReference, log_odds: float, bought, now, horizon, draws=4000):
    """`habit` holds the answers of `Reference` for the same customer."""
    log_likelihood, p_alive, at_least = schedules.answers(bought, now, horizon, draws)
    classes = np.array([habit["log_likelihood"], log_likelihood + log_odds]) - np.logaddexp(0, log_odds)
    share = np.exp(classes[1] - logsumexp(classes))
    at_least = share * at_least + (1 - share) * np.pad(habit["at_least"], (0, horizon + 1))[: horizon + 1]
    return {
        "log_likelihood": logsumexp(classes),
        "p_schedule": share,
        "p_alive": share * p_alive + (1 - share) * habit["p_alive"],
        "p_active": at_least[0],
        "expected_purchases": at_least.sum(),
        "purchases_low": (at_least > 0.95).sum(),
        "purchases_high": (at_least > 0.05).sum(),
    }


def schedule_reference_for(population) -> ScheduleReference:
    """Read a fitted WTYD population's values."""
    schedules = population.schedules
    cycles, levels = [(each.count, each.in_months) for each in schedules.cycles], schedules.levels.T.tolist()
    return ScheduleReference(cycles, levels, schedules.log_weights.exp().numpy(), schedules.shape_values())
