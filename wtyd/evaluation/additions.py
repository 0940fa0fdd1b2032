"""The additions of a fitted model as figures and in words, for the summary."""

import calendar
from typing import Any

import numpy as np
import torch

from wtyd.predict.correction import FEATURES
from wtyd.predict.fitted import Fitted

_NAMES = {
    "lapses": "lapses",
    "season": "a season",
    "anniversary": "an anniversary",
    "dormancy": "dormancy",
    "correction": "a learned correction",
}


@torch.no_grad()
def describe_additions(fitted: Fitted) -> dict[str, Any] | None:
    population = fitted.network.population
    if not population.periods:
        return None
    values, choices = population.values(), fitted.record["choices"]
    gap = values["r_lambda"] / values["s_lambda"]
    described = {"periods": population.periods.name, "period_days": population.periods.days, "choices": choices}
    described |= {name: part.describe(gap) | {"habit_days": gap} for name, part in population.components.items()}  # type: ignore[operator]

    def listed(used: bool) -> str:
        chosen = [(name, each) for name, each in choices.items() if each["used"] == used]
        told = [(name, each) for name, each in chosen if used or (not each["forced"] and name in ("lapses", "season"))]
        return ", ".join(f"{_NAMES[name]} ({each['reason']})" for name, each in told)

    taken, left = listed(True), listed(False)
    sentences = [
        f"The model counts whole {population.periods.name}, and adds {taken or 'nothing else'}"
        + (f"; it leaves out {left}." if left else ".")
    ]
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
    if learned := population.structure.get("correction"):
        described["correction"] = dict(zip(FEATURES, learned["coefficients"], strict=True))
    return described | {"sentences": sentences}
