"""The likelihood of histories in whole days if their customers are on a schedule. It is a finite sum, and exact."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from wtyd.caching import cached_property
from wtyd.data.histories import Histories
from wtyd.model.schedules.cycles import dated_gaps, standard_days
from wtyd.model.schedules.law import LEVELS, Schedules, log_staying
from wtyd.numerics import fast_math
from wtyd.numerics.distinct import counted_by_owner, distinct_rows
from wtyd.numerics.row_sums import pick_rows, sum_rows

TINY = 1e-30


@dataclass(frozen=True)
class Spans:
    """Many spans of time as the K different ones among them, in days and in the standard days of monthly cycles."""

    days: Tensor  # [K]
    standard: Tensor  # [K]
    standard_before: Tensor  # [K] at the end of the day before the last
    place: Tensor  # of each span

    @classmethod
    def of(cls, start: np.ndarray, days: np.ndarray, place: np.ndarray, device: torch.device) -> "Spans":
        """Span i lasts `days[place[i]]` days from the date `start[place[i]]`."""
        columns = np.stack([days, standard_days(start, days), standard_days(start, days - 1)])
        examples, inverse = distinct_rows(columns[0], columns[1] - columns[0], columns[1] - columns[2])
        return cls(*(torch.from_numpy(each).to(device) for each in (*columns[:, examples], inverse.take(place))))


class ScheduleLikelihood:
    """Of B histories. What depends on the calendar is worked out once, so that a fit can try many values."""

    def __init__(self, histories: Histories) -> None:
        self.histories, device = histories, histories.gaps.device
        self.frequencies, self.frequency_place = histories.frequency.unique(return_inverse=True)
        self._needed: dict[bool, tuple[Tensor, list[Tensor]]] = {}
        self.gaps = Spans.of(*dated_gaps(histories), device)
        today, silence = (each.long().cpu().numpy() for each in (histories.now.floor(), histories.silence.round()))
        examples, place = distinct_rows(today, silence)
        self.silences = Spans.of(today[examples] - silence[examples], silence[examples], place, device)

    def _lengths(self, in_months: bool) -> tuple[Tensor, list[Tensor]]:
        """The different lengths at which a cycle's survival is needed, and the places among them of three sets.

        Those are each gap's length on the day before its last, its length, and each silence's.
        """
        if in_months not in self._needed:
            gaps, silences = self.gaps, self.silences
            sets = (gaps.days - 1, gaps.days, silences.days)
            if in_months:
                sets = (gaps.standard_before, gaps.standard, silences.standard)
            different, places = torch.cat(sets).unique(return_inverse=True)
            self._needed[in_months] = different, list(places.split([len(each) for each in sets]))
        return self._needed[in_months]

    @cached_property
    def _counted_gaps(self) -> tuple[Tensor, Tensor, Tensor]:
        """For a fit, each customer's equal gaps taken once: their places, each customer's first, and their counts."""
        histories, places = self.histories, self.gaps.place
        found = counted_by_owner(histories.owner.cpu().numpy(), places.cpu().numpy(), len(histories))
        examples, counts, firsts = (torch.from_numpy(each).to(places.device) for each in found)
        return places[examples], firsts, counts.float()

    def by_node(self, schedules: Schedules) -> tuple[Tensor, Tensor]:
        """[B, C, L] at each node: the log-likelihood, and the chance that the customer will buy again."""
        histories, gaps, silences, chances, quiet = self.histories, self.gaps, self.silences, [], []
        for cycle in schedules.cycles:
            lengths, places = self._lengths(cycle.in_months)
            survival = schedules.survival(cycle, lengths)
            before, after, silent = (survival.index_select(0, each) for each in places)
            chances.append(before - after)
            quiet.append(silent)
        shape = (len(histories), len(schedules.cycles), len(LEVELS))
        stays = pick_rows(hardtanh(torch.cat(quiet, 1).float(), TINY, 2), silences.place).view(shape)
        log_gaps = torch.zeros_like(stays)
        if len(gaps.place):
            table = hardtanh(torch.cat(chances, 1), TINY, 2).log().float()
            entries = self._counted_gaps if table.requires_grad else (gaps.place, histories.start)
            log_gaps = sum_rows(table, *entries).view(shape)

        (a, b), repeats = schedules.churn(histories.covariates), histories.frequency[:, None, None]
        if is_shared := len(a) == 1:  # then the frequency alone decides
            repeats = self.frequencies[:, None, None]
        leaves, log_reached = (a / (a + b + repeats)).float(), log_staying(a, b, repeats).float()
        if is_shared:
            leaves, log_reached = (
                pick_rows(each.flatten(1), self.frequency_place).view(shape) for each in (leaves, log_reached)
            )
        stays = stays * (1 - leaves)
        if not histories.ended.isnan().all():
            stays = stays * ~histories.has_ended[:, None, None]
            leaves = leaves * schedules.leaving_seen(histories).float()[..., None]
        either = stays + leaves
        return either.log().add_(log_gaps).add_(log_reached), (stays / either).detach()

    def posterior(self, schedules: Schedules) -> "SchedulePosterior":
        log_likelihood, alive = self.by_node(schedules)
        weight, log_total = normalized(log_likelihood + schedules.log_weights.float())
        return SchedulePosterior(log_total, weight, weight * alive)


@dataclass(frozen=True)
class SchedulePosterior:
    """Given that each of B customers is, or was, on a schedule."""

    log_likelihood: Tensor  # [B]
    weight: Tensor  # [B, C, L], adding up to one
    alive: Tensor  # [B, C, L] the part of it in which they will buy again


def normalized(log_mass: Tensor) -> tuple[Tensor, Tensor]:
    """[B, C, L] shares that add up to one, and [B] the log of the total. The floor keeps out slow denormal numbers."""
    top = log_mass.detach().amax((1, 2), keepdim=True)
    mass = fast_math.exp(hardtanh(log_mass - top, -30, 1))
    total = mass.sum((1, 2), keepdim=True)
    return mass / total, top.flatten().double() + total.flatten().double().log()


def beats_poisson(histories: Histories, log_likelihood: Tensor) -> Tensor:
    """[B] whether a `log_likelihood` is above that of random purchases at the customer's own pace. It needs no grid."""
    repeats = histories.frequency.double()
    return log_likelihood > repeats * ((repeats / histories.recency.clamp(min=1)).clamp(1e-9, 1).log() - 1)


def mixed(habit: Tensor, schedule: Tensor, log_odds: Tensor) -> tuple[Tensor, Tensor]:
    """From each class's log-likelihood [B]: the mixture's, and the posterior log odds of being on a schedule."""
    posterior_odds = schedule + log_odds - habit
    total = torch.logaddexp(habit, schedule + log_odds) - torch.logaddexp(log_odds, torch.zeros_like(log_odds))
    return total, posterior_odds.detach()
