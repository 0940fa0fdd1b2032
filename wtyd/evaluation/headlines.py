"""A summary in plain words, for the terminal and the top of the report."""

import math
from typing import Any

from wtyd.evaluation.verdict import verdict

Summary = dict[str, Any]


def headlines(summary: Summary) -> list[str]:
    forecast, cutoff = summary["forecast"], summary["data"]["cutoff"]
    when = f"had not left for good on {cutoff}" if cutoff else "have not left"
    lines = [
        f"About {forecast['alive']:,.0f} of {summary['customers']:,} customers {when}, "
        f"and {forecast['active']:,.0f} should buy in the next {forecast['horizon']:.0f} days.",
        f"They should make {forecast['purchases']:,.0f} purchases ({forecast['interval']:.0%} interval "
        f"{forecast['purchases_low']:,.0f} to {forecast['purchases_high']:,.0f}), new customers not counted.",
    ]
    if "revenue" in forecast:
        margin = f" and a margin of {forecast['margin']:.0%}" if forecast["margin"] != 1 else ""
        lines.append(
            f"That is {forecast['revenue']:,.0f} in revenue ({forecast['revenue_low']:,.0f} to "
            f"{forecast['revenue_high']:,.0f}), worth {forecast['clv']:,.0f} today at a "
            f"discount of {100 * forecast['discount']:g}% a year{margin}."
        )
    lines += [_at_risk(summary), *_new_customer(summary)]
    lines += summary["spend"].get("sentences", []) if "revenue" in forecast else []
    lines += summary["additions"]["sentences"] if summary["additions"] else []
    return lines + _regularity(summary) + _accuracy(summary) + _effects(summary) + _limits(summary)


def for_a_manager(summary: Summary) -> list[str]:
    """The revenue, the customers at risk, and how far to trust it."""
    forecast, check = summary["forecast"], summary["holdout"] or summary["backtest"]
    of = "revenue" if "revenue" in forecast else "purchases"
    expected = (
        f"Today's customers should bring {_rounded(forecast[of])} {'in revenue' if of == 'revenue' else of} over the "
        f"next {forecast['horizon']:,.0f} days, likely between {_rounded(forecast[f'{of}_low'])} and "
        f"{_rounded(forecast[f'{of}_high'])}."
    )
    trust = "The forecast has not been checked against what customers went on to do."
    if check:
        trust = f"The model was tested on {check['days']:,.0f} days that were held back. {verdict(check)}"
    return [expected, _at_risk(summary), *_new_customer(summary), trust]


def _rounded(total: float) -> str:
    """To three digits, since no forecast has more."""
    return f"{float(f'{total:.3g}'):,.0f}"


def _at_risk(summary: Summary) -> str:
    slipping, lost = summary["segments"]["slipping"], summary["segments"]["lost"]
    unit = "in value" if "clv" in summary["forecast"] else "purchases"
    besides = f", and {lost['customers']:,} more look lost" if lost["customers"] else ""
    at_risk = f", which puts {_rounded(slipping['value_at_risk'])} {unit} at risk" if slipping["customers"] else ""
    return f"{slipping['customers']:,} repeat customers are slipping away{at_risk}{besides}."


def _new_customer(summary: Summary) -> list[str]:
    if not (worth := summary["new_customer"]):
        return []
    margin, days = summary["forecast"]["margin"], summary["forecast"]["horizon"]
    limit = "That is the most" if margin != 1 else "That times your margin is the most"
    return [
        f"A new customer is worth {worth['value']:,.2f} on average in their first {days:,.0f} days "
        f"({worth['low']:,.2f} to {worth['high']:,.2f}), first order included. {limit} to pay for one, if they "
        "are to pay it back by then."
    ]


def _regularity(summary: Summary) -> list[str]:
    k = summary["mean_regularity"]
    if k is None or ("k" in summary["parameters"] and "k" not in summary["parameter_intervals"]):
        return []  # the model has none, or it was set and not found
    manner = "in bursts" if k < 0.9 else "at random" if k < 1.15 else "fairly regularly" if k < 2 else "regularly"
    if summary["additions"] and "lapses" in summary["additions"]:
        manner += " between lapses"
    return [f"The typical customer buys {manner} (regularity {k:.2f}; 1 is random, and more is steadier)."]


def _accuracy(summary: Summary) -> list[str]:
    if not (check := summary["holdout"] or summary["backtest"]):
        if summary["backtests"]:
            latest = summary["backtests"][0]
            return [
                f"In a backtest of the {latest['days']:.0f} days after {latest['origin']}, the model forecast "
                f"{latest['wtyd']['predicted']:,.0f} purchases and {latest['actual']:,} came. For a check that had no "
                "say in its choices, set data.cutoff."
            ]
        fix = "Set data.cutoff" if summary["data"]["cutoff"] else "Give the order log and a data.cutoff"
        return [f"The forecast has not been checked against a holdout. {fix} to check it."]
    where = f"Over the {check['days']:.0f} days held out"
    if not summary["holdout"]:
        where = f"Refitted without the log's last {check['days']:.0f} days, for {check['customers']:,} customers"
    miss = "" if check["predicted_low"] <= check["actual"] <= check["predicted_high"] else ", outside its interval"
    return [
        f"{where}, the model forecast {check['predicted']:,.0f} purchases and {check['actual']:,} came{miss}. "
        f"It was off by {check['mae']:.3f} a customer, against {check['naive_mae']:.3f} if everyone had kept "
        "their past pace.",
        verdict(check),
    ]


def _effects(summary: Summary) -> list[str]:
    """The clearest few; summary.json has them all."""
    clear = [effect for effect in summary["effects"] if not effect.get("low", 1) < 1 < effect.get("high", 1)]
    clear.sort(
        key=lambda effect: (
            -abs(math.log(max(effect["factor"], 1e-300))) / max(effect.get("log_standard_error", 1), 1e-9)
        )
    )
    lines = [effect["sentence"] for effect in clear[:6]]
    if summary["effects"] and not clear:
        lines.append("No covariate or event has a clear effect on when customers buy.")
    if cold := summary["cold_start"]:
        gains = [
            f"{name} {result['gain']:+.4f} ± {result['gain_standard_error']:.4f}"
            for name, result in cold["priors"].items()
            if name != "global"
        ]
        lines.append(
            f"On {cold['customers']:,} customers kept out of the fit, the log-likelihood gained over the global "
            f"prior, in nats a customer: {'; '.join(gains)}."
        )
    return lines


def _limits(summary: Summary) -> list[str]:
    lines, days = [], summary["forecast"]["horizon"]
    if not summary["model_error"]:
        cause = ", since the log is too short to measure that" if summary["additions"] else ""
        lines.append(
            f"The intervals allow for chance but not for the model's own error{cause}. They may be too narrow."
        )
    elif days > 1.5 * (longest := max(each["days"] for each in summary["backtests"])):
        lines.append(
            f"The intervals allow for the error of backtests of up to {longest:.0f} days. The log is too short to know "
            f"the error over {days:.0f}, which may be larger."
        )
    if summary["holdout"] and days > summary["holdout"]["days"] + 1:
        lines.append(
            f"The table's actual_ columns cover the holdout alone, which is shorter than the {days:.0f} days forecast."
        )
    if late := summary["customers_after_cutoff"]:
        lines.append(f"{late:,} customers first bought after the cutoff, and are not scored.")
    if summary["lifetime_purchases"] and summary["lifetime_purchases"]["renewal_theory"] == "infinite":
        lines.append(
            "The model lets a few customers stay so long that the expected lifetime is infinite: use a finite horizon."
        )
    if loose := [name for name, interval in summary["parameter_intervals"].items() if not interval["identified"]]:
        lines.append(f"The log does not pin down {', '.join(loose)}: quite different values fit about as well.")
    if summary["data"]["first"] is None:
        lines.append(
            f"The parameters are {', '.join(f'{name} {value:.4g}' for name, value in summary['parameters'].items())}."
        )
        lines.append("There is no report: that needs an order log and a model other than the BG/BB.")
    return lines
