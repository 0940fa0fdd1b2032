"""The additions of a fitted model as figures and in words, for the summary."""

import calendar
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from wtyd.durations import YEAR
from wtyd.model.renewal.lapses import Component
from wtyd.model.schedules.law import Schedules
from wtyd.predict.fitted import Fitted

_NAMES = {
    "lapses": "lapses",
    "schedules": "buyers on a schedule",
    "season": "a season",
    "anniversary": "an anniversary",
    "dormancy": "dormancy",
    "cohorts": "a trend over cohorts",
    "correction": "a learned correction",
}


@torch.no_grad()
def describe_additions(fitted: Fitted) -> dict[str, Any] | None:
    if not (periods := fitted.periods):
        return None
    population, choices = fitted.population, fitted.record.choices
    habit_days = 1 / population.mean_rate()
    described: dict[str, Any] = {"periods": periods.name, "period_days": periods.days}
    described["choices"] = {name: asdict(choice) for name, choice in choices.items()}
    for name, component in population.components.items():
        assert isinstance(component, Component)
        described[name] = component.describe(habit_days) | {"habit_days": habit_days}

    def listed(names: list[str]) -> str:
        return ", ".join(f"{_NAMES[name]} ({choices[name].reason})" for name in names)

    taken = listed([name for name, choice in choices.items() if choice.used])
    left_out = listed([name for name in ("lapses", "season") if not (choices[name].used or choices[name].forced)])
    ending = f"; it leaves out {left_out}." if left_out else "."
    sentences = [f"The model counts whole {periods.name}, and adds {taken or 'nothing else'}{ending}"]
    # A pause that outlasts half of the log is seldom seen to end.
    if "lapses" in described and (pause := described["lapses"]["median_days"]) > population.structure.span / 2:
        meaning = "counts customers in such a pause as not having left. To count or rank customers, use p_active"
        if longest := population.structure.longest_pause:
            meaning = (
                f"counts a customer as having left if their pause has over {longest / YEAR:.2g} years still to run"
            )
        sentences.append(
            f"A typical pause lasts {pause:,.0f} days, which this log is too short to tell from leaving. "
            f"p_alive {meaning}."
        )
    if season := population.clock.season:
        days = np.arange("2022-01-01", "2023-01-01", dtype="datetime64[D]")
        speeds = season(torch.from_numpy(days.astype(float) + 0.5).to(season.values)).exp().cpu().numpy()
        month = days.astype("datetime64[M]").astype(int) % 12
        by_month = np.bincount(month, speeds) / np.bincount(month)
        described["season"] = {"by_month": by_month.tolist(), "by_week": speeds[3::7].tolist()}
        high, low = int(by_month.argmax()), int(by_month.argmin())
        sentences.append(
            f"Buying is quickest in {calendar.month_name[high + 1]} ({by_month[high]:.2f} times the year's pace) "
            f"and slowest in {calendar.month_name[low + 1]} ({by_month[low]:.2f})."
        )
    if schedules := population.schedules:
        described["schedules"] = classes = _classes(schedules)
        common = [each for each in classes["cycles"] if each["share"] >= 0.005] or classes["cycles"]
        shares = ", ".join(f"{each['share']:.0%} every {each['every']}" for each in common)
        sentences.append(f"{classes['share']:.0%} of new customers buy on a schedule: {shares}.")
    if population.ends:
        described["ends_recorded"] = recorded = {"habit": population.ends.values.sigmoid().item()}
        if schedules:
            recorded["schedule"] = 1 / (1 + math.exp(-schedules.shape_values()["end_odds"]))
        on_schedule = f", and {recorded['schedule']:.0%} of those on a schedule" if schedules else ""
        sentences.append(
            f"Of the habitual buyers who leave, {recorded['habit']:.0%} get a date of leaving{on_schedule}."
        )
    if cohorts := population.cohorts:
        first, latest = cohorts.factors()
        described["cohorts"] = {"power": cohorts.values.item(), "first": first, "latest": latest}
        sentences.append(
            f"The latest customers buy at {latest:.2f} times the rate of those who came in the middle of the log."
        )
    if fitted.head:
        described["correction"] = fitted.head.describe()
    described["head_deviance"] = dict(fitted.record.head_deviance)
    return described | {"sentences": sentences}


def _classes(schedules: Schedules) -> dict[str, Any]:
    """For an average new customer: the chance of each cycle, how well it is kept, and the first chance of leaving."""
    share, weights = schedules.values.sigmoid().item(), schedules.log_weights.exp()
    a, b = (each[0] for each in schedules.churn(weights.new_zeros(1, len(schedules.effects))))
    by_level = weights / weights.sum(1, keepdim=True)
    skips, _, off_cycle = schedules.levels @ by_level.T
    cycles = [
        {
            "cycle": cycle.name,
            "every": cycle.words,
            "share": share * weights[index].sum().item(),
            "skips": skips[index].item(),
            "off_cycle": off_cycle[index].item(),
            "churn": (by_level * a / (a + b))[index].sum().item(),
        }
        for index, cycle in enumerate(schedules.cycles)
    ]
    return {"share": share, "cycles": cycles, "shape": schedules.shape_values()}
