"""Whether to trust a forecast, in a sentence."""

from collections.abc import Mapping
from typing import Any

from wtyd.evaluation.gains import RANKINGS

CLOSE, ROUGH = 0.1, 0.25  # errors of the total: one to plan with, and one to read with care
EVEN = 0.005  # of the revenue; rankings that differ by less are called level
_RULES = {"past_spend": "past spend", "rfm": "an RFM score"}


def verdict(holdout: Mapping[str, Any]) -> str:
    """`holdout` holds the figures of `Model.evaluate`."""
    predicted, actual = holdout["predicted"], holdout["actual"]
    if not actual:
        return f"No purchases came, where {predicted:,.0f} were forecast, so this holdout cannot vouch for the model."
    error, inside = predicted / actual - 1, holdout["predicted_low"] <= actual <= holdout["predicted_high"]
    total = f"purchases were forecast {_size(error)}, {'inside' if inside else 'outside'} their interval"
    revenue_error = 0.0
    if holdout.get("actual_revenue"):
        revenue_error = holdout["predicted_revenue"] / holdout["actual_revenue"] - 1
        total = f"{total}, and revenue {_size(revenue_error)}"
    worse = max(abs(error), abs(revenue_error))
    if worse <= CLOSE:
        advice = "The forecast held up"
    elif worse <= ROUGH or (inside and abs(revenue_error) <= abs(error) + CLOSE):
        advice = "Take the total as a rough guide"
    else:
        advice = "Do not rely on the total"
    if ranking := compare_rankings(holdout):
        return f"{advice}: {total}; {ranking}."
    closer = "closer than" if holdout["rmse"] < holdout["naive_rmse"] else "no closer than"
    return f"{advice}: {total}; single customers' forecasts were {closer} their past pace."


def _size(error: float) -> str:
    return f"{abs(error):.0%} too {'high' if error > 0 else 'low'}" if abs(error) >= 0.005 else "right to within 1%"


def compare_rankings(holdout: Mapping[str, Any]) -> str | None:
    """A clause, without its full stop. None without amounts."""
    if (ours := holdout.get(RANKINGS["clv"])) is None:
        return None
    sides: dict[str, list[str]] = {}
    for rule, name in _RULES.items():
        theirs = holdout[RANKINGS[rule]]
        side = "ahead of" if ours > theirs + EVEN else "behind" if ours < theirs - EVEN else "no better than"
        sides.setdefault(side, []).append(f"{name} ({theirs:.1%})")
    compared = " but ".join(f"{side} ranking by {' or by '.join(rules)}" for side, rules in sorted(sides.items()))
    return f"the top tenth of customers by value brought {ours:.1%} of the revenue, {compared}"
