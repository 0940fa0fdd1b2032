"""How well a forecast met what happened after the cutoff."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor
from torchmetrics import MeanAbsoluteError, MeanMetric, MeanSquaredError, Metric, SumMetric

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.evaluation.deviance import deviance
from wtyd.inference.parallel import Columns, ProcessGroup
from wtyd.predict.customers.outcomes import count_purchases
from wtyd.predict.customers.scoring import log_likelihood, score
from wtyd.predict.fitted import Fitted
from wtyd.predict.value import customer_value, for_value


@dataclass(frozen=True)
class Outcome:
    """Some customers' forecast for the length of their holdout, with the log density [B] of what they did in it."""

    customers: Customers
    scores: Columns
    naive: Tensor  # [B]
    actual: Tensor  # [B] purchases, counted as the model counts them
    log_predictive: Tensor
    spend: np.ndarray | None  # [B] the expected amount of a purchase
    clv: np.ndarray | None  # [B] over the holdout

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        customers: Customers,
        past: Histories,
        options: ForecastOptions,
        processes: ProcessGroup,
        scores: Columns | None = None,
        table: pa.Table | None = None,
    ) -> "Outcome":
        """Any `scores` and their `table` are used again, if `options` ask for the holdout's length."""
        if scores is None or not math.isclose(options.horizon, customers.window.holdout):
            options = for_value(fitted, replace(options, horizon=customers.window.holdout, period_ends=()))
            scores, table = score(fitted, past, options, processes), None
        whole = log_likelihood(fitted, customers.histories(fitted.coding, until=customers.window.end), processes)
        # The BG/BB's holdout is known only as counts of periods, so its revenue cannot be checked.
        value = {}
        if fitted.has_renewal_process and table is not None:
            # Copies, since torch warns of the read-only arrays that Arrow lends.
            value = {
                name: table[name].to_numpy().copy() for name in ("expected_spend", "clv") if name in table.column_names
            }
        elif fitted.has_renewal_process:
            value = customer_value(fitted, customers, past, scores, replace(options, unlimited=False))
        # The naive forecast: everyone keeps up their past pace.
        before, actual = count_purchases(fitted, customers)
        naive = torch.from_numpy(before) * customers.window.holdout / past.total_time.clamp(min=1e-9)
        return cls(
            customers,
            scores,
            naive,
            torch.from_numpy(actual).double(),
            whole - scores["log_likelihood"],
            value.get("expected_spend"),
            value.get("clv"),
        )


class Holdout:
    """Running metrics. Every process sees every customer's results, so they need no syncing."""

    def __init__(self) -> None:
        self.metrics: dict[str, Metric] = {}

    def update(self, outcome: Outcome) -> None:
        customers, scores, spend = outcome.customers, outcome.scores, outcome.spend
        predicted, naive, actual = scores["expected_purchases"], outcome.naive, outcome.actual
        for prefix, forecast in (("", predicted), ("naive_", naive)):
            self._update(f"{prefix}mae", MeanAbsoluteError, forecast, actual)
            self._update(f"{prefix}rmse", MeanSquaredError, forecast, actual, squared=False)
            self._update(f"{prefix}predicted", SumMetric, forecast)
        self._update("actual", SumMetric, actual)
        self._update("deviance", MeanMetric, torch.from_numpy(deviance(actual.numpy(), predicted.numpy())))
        self._update("variance", SumMetric, scores["variance"])
        self._update("log_predictive", MeanMetric, outcome.log_predictive)
        inside = (scores["purchases_low"] <= actual) & (actual <= scores["purchases_high"])
        self._update("coverage", MeanMetric, inside.double())
        if spend is not None:
            self._update("predicted_revenue", SumMetric, predicted * torch.from_numpy(spend))
            # Purchases with no amount are missing from the actual revenue; the spend figures leave them out.
            count, total = (torch.from_numpy(each).double() for each in customers.spending(held_out=True))
            self._update("actual_revenue", SumMetric, total)
            if (bought := count > 0).any():
                self._update("predicted_spend", MeanMetric, torch.from_numpy(spend)[bought])
                self._update("actual_spend", MeanMetric, (total / count)[bought])

    def compute(self) -> dict[str, float]:
        results = {name: metric.compute().item() for name, metric in self.metrics.items()}
        return results | {"actual": round(results["actual"])}

    def _update(self, name: str, kind: type[Metric], *values: Tensor, **options: Any) -> None:
        if name not in self.metrics:
            self.metrics[name] = kind(sync_on_compute=False, **options).set_dtype(torch.float64)
        self.metrics[name].update(*values)
