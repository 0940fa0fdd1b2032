"""Each class of the mixture is scored apart, and the answers are weighed by the classes' posterior chances."""

import math
import threading

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.engines.options import ForecastOptions
from wtyd.engines.periodic.engine import PeriodicEngine
from wtyd.engines.periodic.forecast import count_quantile, spacing_of
from wtyd.engines.periodic.grids import HORIZONS_KEPT
from wtyd.engines.periodic.scoring import Scorer
from wtyd.engines.renewal import remaining
from wtyd.engines.renewal.draws import LAST_DAY, pick, stratified_uniforms
from wtyd.engines.schedules.forecast import ScheduleForecast, ScheduleForecaster
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.parallel import Columns
from wtyd.model.schedules.law import log_staying
from wtyd.model.schedules.likelihood import ScheduleLikelihood, SchedulePosterior, mixed
from wtyd.numerics.tables import bisect

DISCOUNT_SLICES = 12  # of the horizon, each discounted at its middle
LONGEST_KEPT = 400  # days of horizon whose tables are small enough to keep between calls
SLIGHT = 1e-3  # a class with a smaller chance is left out of a customer's quantiles
FAINT_CYCLE = 1e-4  # a cycle with a smaller chance is left out of their median lifetime
_LASTING = ("p_alive", "habit_rate", "alive_by_cycle", "rate_by_cycle", "churn_by_cycle")  # bear on a lifetime


class MixtureEngine(PeriodicEngine):
    """Its scores have `p_schedule`, and the place of the likeliest cycle in `cycle`.

    Four more are for its own use: `alive_by_cycle` [B, C] is the part of P(alive) that is on each cycle, and
    `rate_by_cycle` [B, C] and `habit_rate` are the purchases a day of someone who is alive on it, or by habit.
    `churn_by_cycle` [B, C, 2] holds the Beta's a and b for their chance of leaving from now on.
    """

    def __init__(self, network: AmortizedModel) -> None:
        super().__init__(network)
        assert self.population.schedules is not None
        self.schedules = self.population.schedules
        self._forecasters: dict[int, ScheduleForecaster] = {}
        self._lock = threading.Lock()

    def _score_group(
        self, histories: Histories, options: ForecastOptions, horizon: int, ends: list[int], steady: bool
    ) -> Columns:
        own, log_odds = self._on_schedule(histories)
        scores = self._score_habit(histories, options, horizon, ends, steady, own.log_likelihood + log_odds)
        log_likelihood, odds = mixed(scores["log_likelihood"], own.log_likelihood, log_odds)
        share, forecaster = odds.sigmoid(), self._forecaster_for(horizon)
        alive = own.alive * share.float().clamp(min=1e-15)[:, None, None]
        slices = np.unique((horizon * np.linspace(0, 1, DISCOUNT_SLICES + 1) ** 1.5).round()).astype(int)
        slices = slices[1:] if options.discount else slices[-1:]
        ahead = forecaster.forecast(histories, alive, [*slices.tolist(), *(min(end, horizon) for end in ends)])
        by_slice, by_period = (
            each.diff(dim=1, prepend=torch.zeros_like(each[:, :1]))
            for each in ahead.by_end.split([len(slices), len(ends)], 1)
        )
        discount = (1 + options.discount) ** (-(slices + np.append(0, slices[:-1]) + 1) / (2 * YEAR))

        rates, ks = self._node_means(forecaster)
        alive_by_cycle = alive.sum(2).double() + 1e-300
        pace_by_cycle = (alive * rates.view(alive.shape[1:])).sum(2).double()
        p_alive, pace = alive_by_cycle.sum(1), pace_by_cycle.sum(1)
        weight, habit_alive = own.weight.flatten(1), scores["p_alive"]  # the scorer has weighed it by its class
        expected = scores["expected_purchases"] + ahead.expected
        square = scores["variance"] + scores["expected_purchases"].square()
        square = square + ahead.at_least @ (spacing_of(ahead.counts) * (2 * ahead.counts.float() - 1))
        discounted = (
            (by_slice @ torch.from_numpy(discount).to(by_slice)).double() if options.discount else ahead.expected
        )
        p_active = (scores["p_active"] + ahead.at_least[:, 0]).minimum(habit_alive + p_alive).clamp(max=1)
        is_due = (p_alive > habit_alive) | (share > 0.5)
        combined = {
            "log_likelihood": log_likelihood,
            "p_alive": (habit_alive + p_alive).clamp(max=1),
            "rate": torch.lerp(scores["rate"], (weight @ rates).double(), share),
            "regularity": torch.lerp(scores["regularity"], (weight @ ks).double(), share),
            "rate_if_alive": (habit_alive * scores["rate_if_alive"] + pace) / (habit_alive + p_alive),
            "p_active": p_active,
            "expected_purchases": expected.maximum(p_active),
            "discounted_purchases": scores["discounted_purchases"] + discounted.minimum(ahead.expected),
            "variance": (square - expected.square()).clamp(min=0),
            "p_alive_at_horizon": (scores["p_alive_at_horizon"] + ahead.alive_at_horizon)
            .minimum(habit_alive + p_alive)
            .clamp(max=1),
            "median_wait": torch.where(is_due, forecaster.likeliest_wait(histories, alive), scores["median_wait"]),
            "p_schedule": share,
            "cycle": own.weight.sum(2).argmax(1),
            "habit_rate": scores["rate_if_alive"],
            "alive_by_cycle": alive_by_cycle,
            "churn_by_cycle": self._churn_to_come(histories, alive, alive_by_cycle),
            "rate_by_cycle": (pace_by_cycle / alive_by_cycle).clamp(min=1e-9),
        }
        if options.renewal_theory:  # which is about habits
            combined["renewal_theory_purchases"] = scores["renewal_theory_purchases"] + ahead.expected
        if ends:
            combined["by_period"] = scores["by_period"] + by_period.clamp(min=0)
        return scores | _intervals(scores, ahead, options.interval, horizon) | combined

    def _score_habit(
        self, histories: Histories, options: ForecastOptions, horizon: int, ends: list[int], steady: bool, rival: Tensor
    ) -> Columns:
        """As `Scorer` gives them. Someone who is surely on a schedule gets zeros, and no likelihood."""
        is_outdone = (
            self.grids.is_outdone(histories, rival) if self.grids else torch.zeros_like(rival, dtype=torch.bool)
        )
        is_outdone[0] = False  # so that there are columns
        rows = (~is_outdone).nonzero()[:, 0]
        some = histories.without_amounts()[rows]
        found = Scorer(self.network, self.grids, some, options, horizon, ends, steady, rival[rows]).score()
        scores = {
            name: values.new_zeros(len(histories), *values.shape[1:]).index_copy_(0, rows, values)
            for name, values in found.items()
        }
        scores["log_likelihood"].masked_fill_(is_outdone, -torch.inf)
        return scores

    def sample_posterior(
        self, histories: Histories, draws: int, rng: np.random.Generator, variational: bool = False
    ) -> Columns:
        """A buyer on a schedule leaves at a purchase, so their lifetime runs to their last."""
        habit = PeriodicEngine(self.network)
        drawn, histories = (
            habit.sample_posterior(histories, draws, rng, variational),
            self.population.observed(histories),
        )
        own, log_odds = self._on_schedule(histories)
        share = mixed(habit.log_likelihood(histories), own.log_likelihood, log_odds)[1].sigmoid()
        weights = torch.cat([own.alive, (own.weight - own.alive).clamp(min=0)], 1).flatten(1).T
        index = pick(weights, stratified_uniforms(draws, share, rng))[0].T
        rates, ks = (each.double() for each in self._node_means(self._forecaster_for(1)))
        alive, node = (index < len(rates)) & ~histories.has_ended[:, None], index % len(rates)

        a, b = (
            each.flatten(1).expand(len(histories), -1).gather(1, node)
            for each in self.schedules.churn(histories.covariates)
        )
        churn = rng.beta(a.cpu().numpy(), (b + histories.frequency[:, None] + 1).cpu().numpy()).clip(1e-300, 1 - 1e-16)
        purchases = torch.from_numpy(np.ceil(rng.standard_exponential(churn.shape) / -np.log1p(-churn))).to(a)
        to_come = histories.total_time[:, None] + (purchases - 0.5) / rates[node]
        lifetime = torch.where(alive, to_come, histories.recency[:, None]).clamp(max=LAST_DAY)
        lifetime = torch.where(histories.has_ended[:, None], histories.ended[:, None], lifetime)
        scheduled = {"rate": rates[node], "regularity": ks[node], "lifetime": lifetime, "alive": alive}
        chosen = (stratified_uniforms(draws, share, rng) < share).T
        return {name: torch.where(chosen, scheduled[name], values) for name, values in drawn.items()}

    @torch.no_grad()
    def median_lifetime(self, histories: Histories, scores: Columns) -> np.ndarray:
        is_mixed = (scores["alive_by_cycle"].sum(1) > SLIGHT) & (scores["p_alive"] > 0.5)
        days = super().median_lifetime(histories, scores | {"p_alive": scores["p_alive"] * ~is_mixed})
        population, rows = self.population, is_mixed.nonzero()[:, 0]
        own = {name: scores[name][rows].to(population.device) for name in _LASTING}
        age, bought = (each[rows].to(population.device) for each in (histories.total_time, histories.frequency))
        theta, habit = remaining.theta_of(population, histories, rows), _of_habit(own)
        who, cycle = (own["alive_by_cycle"] > FAINT_CYCLE).nonzero().T
        alive, rate, churn = (own[f"{name}_by_cycle"][who, cycle] for name in ("alive", "rate", "churn"))
        a, b = churn.T
        log_beta = torch.lgamma(b) - torch.lgamma(a + b)

        def gone(log_days: Tensor) -> Tensor:
            wait = log_days.exp()
            later_b = b + (rate * wait.index_select(0, who) - 0.5).clamp(min=0)
            staying = (torch.lgamma(later_b) - torch.lgamma(a + later_b) - log_beta).exp()  # as in `log_staying`
            on_schedule = torch.zeros_like(wait).index_add_(0, who, alive * staying)
            by_habit = population.lifetime.survival(theta, age, bought, wait, habit["rate_if_alive"] * wait)
            return 1 - on_schedule - habit["p_alive"] * by_habit

        log_days = bisect(gone, torch.full_like(age, 0.5), -1.0, math.log(remaining.LONGEST), steps=12)
        days[rows.numpy()] = log_days.exp().cpu().numpy()
        return days

    @torch.no_grad()
    def purchases_after(self, histories: Histories, scores: Columns, days: float, discount: float) -> np.ndarray:
        device, pace, parts = self.population.device, scores["alive_by_cycle"] * scores["rate_by_cycle"], []
        wait, rates = remaining.far_waits(days, discount), self._forecaster_for(1).rates.cpu().double()
        for rows in torch.arange(len(histories)).split(2**12):
            some = self.population.observed(histories[rows].to(device))
            alive = self._on_schedule(some)[0].alive.flatten(1).cpu().double()
            a, b = (each.flatten(1).cpu().expand_as(alive) for each in self.schedules.churn(some.covariates))
            alive *= (scores["alive_by_cycle"][rows].sum(1) / alive.sum(1).clamp(min=1e-300))[:, None]
            who, node = (alive > SLIGHT**2).nonzero().T
            a, b = a[who, node], b[who, node] + (histories.frequency[rows[who]] + 1)
            if not discount and (a <= 1).any():
                raise WtydError(remaining.INFINITE)
            area = remaining.discounted_area(log_staying(a, b, rates[node] * wait).exp(), days, discount)
            parts.append(alive.new_zeros(len(rows)).index_add_(0, who, alive[who, node] * rates[node] * area))
        habit = _of_habit(scores)
        purchases = super().purchases_after(histories, habit, days, discount) + torch.cat(parts).numpy()
        # A head scales the mixture's rate, and so both classes'.
        unscaled = pace.sum(1) + habit["p_alive"] * habit["rate_if_alive"]
        return purchases * (scores["p_alive"] * scores["rate_if_alive"] / unscaled.clamp(min=1e-300)).numpy()

    def _churn_to_come(self, histories: Histories, alive: Tensor, alive_by_cycle: Tensor) -> Tensor:
        """[B, C, 2] one Beta for each cycle, with the mean and the variance of its levels' mixture.

        It is uniform where the chance of being alive on the cycle is too faint to bear on a lifetime.
        """
        who, cycle = (alive_by_cycle > FAINT_CYCLE).nonzero().T
        a, b = (each.float().expand_as(alive)[who, cycle] for each in self.schedules.churn(histories.covariates))
        total, weight = a + b + (histories.frequency[who, None] + 1), alive[who, cycle].clamp_(min=1e-15)
        weight = weight / weight.sum(1, keepdim=True)
        means = a / total
        mean = (weight * means).sum(1)
        variance = (weight * (means * (1 - means) / (total + 1) + (means - mean[:, None]).square())).sum(1)
        concentration = (mean * (1 - mean) / variance - 1).clamp(min=0.1).double()
        churn = alive_by_cycle.new_ones(*alive_by_cycle.shape, 2)
        churn[who, cycle] = torch.stack([concentration * mean, concentration * (1 - mean)], 1)
        return churn

    @torch.no_grad()
    def _marginals(self, histories: Histories, rival: Tensor | None = None, with_pauses: bool = False) -> Columns:
        histories = self.population.observed(histories)
        own, log_odds = self._on_schedule(histories)
        habit = super()._marginals(histories, own.log_likelihood + log_odds, with_pauses)
        log_likelihood, odds = mixed(habit["log_likelihood"], own.log_likelihood, log_odds)
        p_alive = torch.lerp(habit["p_alive"], own.alive.sum((1, 2)).double(), odds.sigmoid()).clamp(max=1)
        paused = habit["p_long_pause"] * (-odds).sigmoid()
        return {"log_likelihood": log_likelihood, "p_alive": p_alive, "p_long_pause": paused}

    @torch.no_grad()
    def _on_schedule(self, histories: Histories) -> tuple[SchedulePosterior, Tensor]:
        """For `observed` histories: their posterior given a schedule, and [B] the prior log odds of one."""
        return ScheduleLikelihood(histories).posterior(self.schedules), self.schedules.log_odds(histories.covariates)

    def release_memory(self) -> None:
        super().release_memory()
        with self._lock:
            self._forecasters = {days: each for days, each in self._forecasters.items() if days <= LONGEST_KEPT}

    def _node_means(self, forecaster: ScheduleForecaster) -> tuple[Tensor, Tensor]:
        """[C L] each node's purchases a day, and the k of a habit whose gaps vary as much."""
        variances = torch.cat([each.log_gap_variance for each in forecaster.tables])
        return forecaster.rates, self.population.renewal.concentration(variances).float()

    def _forecaster_for(self, horizon: int) -> ScheduleForecaster:
        with self._lock:
            made = self._forecasters.pop(horizon, None) or ScheduleForecaster(self.schedules, horizon)
            self._forecasters = dict([*self._forecasters.items(), (horizon, made)][-HORIZONS_KEPT:])
            return made


def _of_habit(scores: Columns) -> Columns:
    """With the habit's part of P(alive), and its own rate."""
    p_alive = (scores["p_alive"] - scores["alive_by_cycle"].sum(1)).clamp(min=0)
    return scores | {"p_alive": p_alive, "rate_if_alive": scores["habit_rate"]}


def _intervals(habit: Columns, ahead: ScheduleForecast, interval: float, horizon: int) -> Columns:
    """The quantiles of the mixture's count. In it, the habit's count is taken as one plus a Gamma with its moments."""
    low, high, tail = habit["purchases_low"].clone(), habit["purchases_high"].clone(), (1 - interval) / 2
    rows = ((ahead.at_least[:, 0] > SLIGHT) & (ahead.at_least[:, 0] + habit["p_active"] > tail)).nonzero()[:, 0]
    counts, at_least = ahead.counts, ahead.at_least[rows]
    if len(both := (habit["p_active"][rows] > SLIGHT).nonzero()[:, 0]):
        chance, mean, variance = (
            habit[name][rows[both], None] for name in ("p_active", "expected_purchases", "variance")
        )
        given = mean / chance
        spread = (
            ((variance + mean.square()) / chance - given.square()).clamp(min=1e-3) / (9 * (given - 0.5) ** 2)
        ).float()
        roots = ((counts - 1) / (given - 0.5)).float() ** (1 / 3)  # a Gamma's cube root is nearly normal
        beyond = torch.special.ndtr((1 - spread - roots) / spread.sqrt())
        at_least[both] += chance.float() * torch.where(counts > 1, beyond, 1)
    # A habit may buy more often than any schedule, which is where the table ends.
    past_the_table = at_least[:, -1] > tail
    low[rows] = count_quantile(at_least.T.double(), counts, 1 - tail).maximum(low[rows]).clamp(max=horizon)
    own = count_quantile(at_least.T.double(), counts, tail)
    high[rows] = torch.where(past_the_table, own.maximum(high[rows]), own).clamp(max=horizon).maximum(low[rows])
    return {"purchases_low": low, "purchases_high": high}
