"""Choose the additions to the paper's model, by backtests inside the training window. See docs/additions.md."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.errors import WtydError
from wtyd.evaluation.origins import Origin, Refit, deviance, origins_of
from wtyd.inference.assembly import Config
from wtyd.model.population import Population
from wtyd.predict import correction
from wtyd.predict.fitted import ADDITIONS

CANDIDATES = ("lapses", "season", "anniversary", "dormancy")  # in the order in which they are tried
CLEAR = 2.5  # standard errors: one false choice in 160
REFIT_NOISE = 0.02  # of a total, from fitting on a sample, as seen on simulated shops
FIRST_STEPS = {"lapses": 20, "season": 3, "anniversary": 4, "dormancy": 6}  # before the screen below
HARM = 1.01  # an addition that raises customers' deviance by more, with the total put right and without, is refused
SEASONAL_GAIN = 0.2  # of the months' deviance, which shocks alone move by a tenth or so
BIAS_KEPT = 0.25  # a lasting bias of sd 0.1 among shocks of sd 0.17, seen once, as overlapping backtests see it


def settled_additions(config: Config) -> dict[str, Any]:
    """The config's `renewal` with `auto` named, and each addition that was left null as `auto`, true or false."""
    for name in ADDITIONS:
        if config[name] not in (None, "auto") and not isinstance(config[name], bool):
            raise WtydError(f"{name}={config[name]} is not offered. Use true, false or auto.")
    renewal, whole = config["renewal"], config["whole_periods"]
    asked = [name for name in ADDITIONS[1:] if config[name]] + ["calendar"] * (config["calendar"] is not None)
    timed = config["data"]["period"] is None or str(config["data"]["period"]).lower() == "none"
    if (asked and whole is False) or ((asked or whole is True) and timed):
        remedy = "Set data.period, such as 1d or 1h" if timed else "Remove whole_periods=false"
        raise WtydError(f"{(asked or ['whole_periods'])[0]} needs time in whole periods. {remedy}.")
    default = renewal.get("name") == "auto" and renewal["_target_"] == "wtyd.model.Weibull"
    default = default and config["objective"]["name"] != "elbo" and config["newton"]["enabled"]
    whole = bool(asked or whole or (default and whole is None)) and not timed
    settled = {name: config[name] if config[name] is not None else default and whole and "auto" for name in ADDITIONS}
    settled |= {"whole_periods": whole} | ({"posterior": "exact"} if whole else {})
    return settled | {"renewal": {**renewal, "name": "weibull"} if renewal.get("name") == "auto" else renewal}


@dataclass
class Selection:
    """The model so far, as refitted at each origin, and a reason for each choice."""

    population: Population
    origins: list[Origin]
    customers: int
    refits: list[Refit] = field(default_factory=list)
    choices: dict[str, dict[str, Any]] = field(default_factory=dict)
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros(len(correction.FEATURES)))
    log_level: float = 0.0
    """With `coefficients`, the correction: of who buys, and of the total."""

    @classmethod
    def run(cls, population: Population, sample: Histories, config: Config) -> "Selection":
        """`population` has its whole periods and its calendar, and `sample` is in those periods."""
        population = _with(population, *(name for name in CANDIDATES if config[name] is True))
        assert population.periods
        self = cls(population, origins_of(sample, population.periods.days), len(sample))
        if self.origins:
            self.refits = self.everywhere(Refit(population, self.origins[0]))
            self.population = self.refits[0].population
        for name in (*CANDIDATES, "correction"):
            if config[name] is True and name == "correction" and not self.origins:
                raise WtydError(
                    "correction=true is learned from backtests, and this log is too short for any. Remove it."
                )
            if config[name] is True and name == "correction":
                self.coefficients, self.log_level = correction.regress(*self._regression()), BIAS_KEPT * self._bias()
            if config[name] != "auto":
                used, reason = config[name], "as set"
            elif not self.origins:
                used, reason = False, "the log is too short for a backtest"
            else:
                used, reason = self._try_correction() if name == "correction" else self._try(name)
            self.choices[name] = {"used": used, "forced": config[name] != "auto", "reason": reason}
        return self

    def everywhere(self, latest: Refit) -> list[Refit]:
        """The refit at the latest origin, and those that start from it at the others."""
        return [latest, *(Refit(latest.population, origin, latest.curvature) for origin in self.origins[1:])]

    def designs(self) -> list[np.ndarray]:
        return [
            correction.features(each.population, each.origin.past, torch.from_numpy(each.forecast.pace)).numpy()
            for each in self.refits
        ]

    def _try(self, name: str) -> tuple[bool, str]:
        if obstacle := self._obstacle(name):
            return False, obstacle
        # What does not soon fit better than chance allows needs no backtest.
        latest = Refit(_with(self.population, name), self.origins[0], steps=FIRST_STEPS[name])
        fits, without = self._fits_better(latest, name), self.refits[0]
        if not fits and name == "lapses" and self._standard_errors([latest.log_density - without.log_density]) > 1:
            # Mild lapses can be lost in the rough grid's error.
            latest = Refit(latest.population, latest.origin, steps=FIRST_STEPS[name], rough=False)
            fits = self._fits_better(latest, name)
        if not fits:
            return False, "the log shows no sign of it"
        latest = latest if latest.converged else Refit(latest.population, latest.origin, latest.curvature)
        pairs = list(zip(self.refits, refits := self.everywhere(latest), strict=True))
        if name == "season":  # only an origin with a whole year behind it, or failing that most of one, can test it
            seen = [old.origin.past.total_time.max() / YEAR for old, _ in pairs]
            pairs = [pair for pair, years in zip(pairs, seen, strict=True) if years >= (1 if seen[0] >= 1 else 0.75)]
            before, after = _totals(pairs, lambda each: deviance(each.origin.monthly, each.forecast.monthly))
            better = after < (1 - SEASONAL_GAIN) * before - 4 * CLEAR**2
            reason = f"it {_change(after / max(before, 1e-9))} the backtests' error by month"
        else:
            gain = self._standard_errors([new.log_density - old.log_density for old, new in pairs])
            # Lapses that got this far fit far better than chance, and a few returners make their gain very uneven.
            better = gain > (0 if name == "lapses" else CLEAR)
            reason = f"it foretold the timing of purchases better, by {gain:.1f} standard errors"
            reason = reason if better else "it did not clearly foretell the timing of purchases better"
        if not better:
            return False, reason
        plain = _totals(pairs, lambda each: deviance(each.origin.actual, each.forecast.expected))
        scaled = _totals(pairs, lambda each: deviance(each.origin.actual, each.forecast.expected, rescaled=True))
        if (harm := min(after / before for before, after in (plain, scaled))) > HARM:
            return False, f"it {_change(harm)} the backtests' error by customer"
        self.population, self.refits = latest.population, refits
        return True, reason

    def _fits_better(self, latest: Refit, name: str) -> bool:
        # A season means nothing to subscribers, whose sharp likelihoods would only add the grids' errors.
        heeded = ~latest.population.off_the_clock(latest.origin.past).numpy() | (name != "season")
        gain = (latest.log_likelihood - self.refits[0].log_likelihood)[heeded].sum()
        # What chance adds to the likelihood of all the histories grows as a smaller share of them is fitted.
        return gain > (2 + len(latest.population.additions()[name].values)) * latest.stride

    def _obstacle(self, name: str) -> str | None:
        assert self.population.periods
        years = (self.population.structure["window"] + self.population.periods.days) / YEAR
        if name in ("season", "anniversary") and self.population.periods.days > YEAR / 3:
            return "the periods are too long to show it"
        if name in ("season", "anniversary") and years < (1 if name == "season" else 1.5):
            return "the log is too short to know"
        return "there are no lapses" if name == "dormancy" and "lapses" not in self.population.components else None

    def _try_correction(self) -> tuple[bool, str]:
        """Each half of the customers is corrected by what was learned from the other."""
        data, gains, before = self._regression(), [np.zeros(len(each.rows)) for each in self.origins], 0.0
        for half in (0, 1):
            held = [origin.rows % 2 == half for origin in self.origins]
            coefficients = correction.regress(*([x[~own] for x, own in zip(each, held, strict=True)] for each in data))
            for design, forecast, actual, own, gain in zip(*data, held, gains, strict=True):
                factor = correction.factor(correction.centred(coefficients, design, forecast), torch.from_numpy(design))
                old, new = (deviance(actual, each, rescaled=True) for each in (forecast, forecast * factor.numpy()))
                gain[own], before = (old - new)[own], before + old[own].sum()
        reasons = []
        if self._standard_errors(gains) > CLEAR:
            self.coefficients = correction.regress(*data)
            reasons.append(f"it {_change(1 - sum(map(np.sum, gains)) / before)} the backtests' error by customer")
        if bias := self._bias():
            self.log_level = BIAS_KEPT * bias
            whose = "their" if reasons else "the backtests'"
            reasons.append(f"{whose} totals ran {abs(np.expm1(-bias)):.0%} {'low' if bias > 0 else 'high'}")
        return bool(reasons), " and ".join(reasons) or "it did not clearly help the backtests"

    def _bias(self) -> float:
        """The median log of the actual total over the forecast; zero if chance, in the fit too, could explain it."""
        pairs = [(each.origin.actual, each.forecast.expected) for each in self.refits]
        bias = np.median([np.log(actual.sum() / expected.sum()) for actual, expected in pairs])
        noise = np.median([np.linalg.norm(actual - expected) / actual.sum() for actual, expected in pairs])
        return float(bias) if abs(bias) > CLEAR * np.hypot(1.5 * noise, REFIT_NOISE) else 0.0

    def _regression(self) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
        return self.designs(), [each.forecast.expected for each in self.refits], [each.actual for each in self.origins]

    def _standard_errors(self, gains: list[np.ndarray]) -> float:
        """Of the mean gain. The origins share their customers, so each customer's gains are added up first."""
        rows = [origin.rows for origin in self.origins[: len(gains)]]
        total = np.bincount(np.hstack(rows), np.hstack(gains), self.customers)
        return float(total.mean() / max(total.std(), 1e-12) * len(total) ** 0.5)


def _with(population: Population, *names: str) -> Population:
    population = copy.deepcopy(population)
    population.extend(population.structure | dict.fromkeys(names, True))
    return population


def _totals(pairs: list[tuple[Refit, Refit]], loss: Callable[[Refit], np.ndarray]) -> list[float]:
    return [sum(float(loss(pair[side]).sum()) for pair in pairs) for side in (0, 1)]


def _change(ratio: float) -> str:
    return f"{'took' if ratio < 1 else 'added'} {abs(ratio - 1):.1%} {'off' if ratio < 1 else 'to'}"
