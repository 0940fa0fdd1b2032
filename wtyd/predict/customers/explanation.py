"""Why one customer is worth what they are."""

from dataclasses import dataclass, replace

import pandas as pd

from wtyd.data.customers import Customers
from wtyd.engines.options import ForecastOptions
from wtyd.predict.customers.answers import answer_table, value_column
from wtyd.predict.customers.scoring import score
from wtyd.predict.customers.timeline import alive_over_time
from wtyd.predict.fitted import Fitted
from wtyd.predict.value import for_value

MEANINGS = {
    "alive": "the chance that they have not left",
    "habit": "purchases at their own pace if so, allowing for lapses and for leaving later",
    "season": "the season and the calendar's events",
    "head": "the learned correction, for how their buying has been changing",
    "spend": "the amount of a purchase",
    "discount": "for money that comes later",
    "margin": "the share of revenue that counts as value",
}
LATEST_PURCHASES, SILENT_ROWS = 12, 4  # that are printed
BAR = 20  # characters for a P(alive) of one


@dataclass(frozen=True, repr=False)
class Explanation:
    """One customer's history, and their value as a product. Printing it shows both."""

    customer: pd.Series
    """Their row of `predict`."""
    factors: pd.Series
    """By name. They multiply to `value`."""
    value: float
    """Their `clv`; without amounts, their `expected_purchases`."""
    purchases: pd.DataFrame
    """The `date` of each, and any `amount`."""
    p_alive: pd.DataFrame
    """As `alive_over_time` gives it."""

    def __repr__(self) -> str:
        row, unit = self.customer, "" if "spend" in self.factors else " purchases"
        heading = (
            f"Customer {row['customer_id']} ({row['segment']}) is worth {self.value:,.2f}{unit} over the "
            f"{row['horizon_days']:.0f} days after {_shown(row['as_of'])}, "
            f"with a {row['p_active']:.0%} chance of buying:"
        )
        factors = [
            f"  {'x' if place else ' '} {each:>10,.3f}  {name}: {MEANINGS[name]}"
            for place, (name, each) in enumerate(self.factors.items())
        ]
        return "\n".join([heading, *factors, "", *self._history()])

    def _history(self) -> list[str]:
        """The latest purchases, each with P(alive) just before it, and then the silence since."""
        path, shown = self.p_alive, self.purchases.tail(LATEST_PURCHASES)
        lines = [f"{'Date':<12}{'Purchase':>12}  P(alive), just before any purchase"]
        if earlier := len(self.purchases) - len(shown):
            lines.append(f"({earlier:,} earlier purchases are not shown)")
        rows = []
        for purchase in shown.to_dict("records"):
            before, amount = path["p_alive"][path["date"] < purchase["date"]], purchase.get("amount")
            rows.append(
                (
                    purchase["date"],
                    f"{amount:,.2f}" if pd.notna(amount) else "yes",
                    before.iloc[-1] if len(before) else None,
                )
            )
        silent = path[path["date"] > shown["date"].iloc[-1]]
        silent = silent.iloc[:: -max(-(-len(silent) // SILENT_ROWS), 1)].iloc[::-1]
        rows += [(date, "", chance) for date, chance in zip(silent["date"], silent["p_alive"], strict=True)]
        for date, amount, chance in rows:
            alive = "" if chance is None else f"{chance:>4.0%} {'#' * round(BAR * chance)}"
            lines.append(f"{_shown(date):<12}{amount:>12}  {alive}".rstrip())
        return lines


def explain(fitted: Fitted, customer: Customers, options: ForecastOptions) -> Explanation:
    """The head's and the season's factors are what the forecast loses when the model is scored without them."""
    options, histories = for_value(fitted, options), customer.histories(fitted.coding)
    table = answer_table(fitted, customer, histories, score(fitted, histories, options), options)
    row = table.to_pandas().iloc[0]

    def purchases_if_alive(model: Fitted) -> float:
        scores = score(model, histories, options)
        return _ratio(scores["expected_purchases"].item(), scores["p_alive"].item(), 0.0)

    headless = replace(fitted, head=None)
    whole, seasonal = _ratio(row["expected_purchases"], row["p_alive"], 0.0), purchases_if_alive(headless)
    habit = purchases_if_alive(_without_season(headless)) or seasonal
    factors = {
        "alive": row["p_alive"],
        "habit": habit,
        "season": _ratio(seasonal, habit),
        "head": _ratio(whole, seasonal),
    }
    if "clv" in row:
        undiscounted = options.margin * row["expected_purchases"] * row["expected_spend"]
        factors |= {"spend": row["expected_spend"], "discount": _ratio(row["clv"], undiscounted)}
        if options.margin != 1:
            factors["margin"] = options.margin

    purchases = pd.DataFrame({"date": customer.window.dates(customer.times)})
    if customer.amounts is not None:
        purchases["amount"] = customer.amounts
    path = alive_over_time(fitted, [customer], options.variational)[0]
    return Explanation(row, pd.Series(factors, dtype=float), float(row[value_column(table)]), purchases, path)


def _without_season(fitted: Fitted) -> Fitted:
    """Nor the events. The holes of the log stay, since they are no part of the future."""
    if not (structure := fitted.structure):
        return fitted
    if (steady := replace(structure.on_steady_clock(), holes=structure.holes)) == structure:
        return fitted
    return replace(
        fitted, network=fitted.renewal_engine.network.with_population(fitted.population.with_structure(steady))
    )


def _ratio(top: float, bottom: float, otherwise: float = 1.0) -> float:
    return top / bottom if bottom > 0 else otherwise


def _shown(date: pd.Timestamp | float) -> str:
    return f"{date:%Y-%m-%d}" if isinstance(date, pd.Timestamp) else f"{date:g}"
