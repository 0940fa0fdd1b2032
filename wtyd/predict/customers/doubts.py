"""What a model could not make use of, or may have got wrong, among the customers that it scores."""

import numpy as np

from wtyd.data.covariates import describe_unseen
from wtyd.data.customers import Customers
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns
from wtyd.model.spend.freaks import Freak, describe_freaks, find_freaks
from wtyd.predict.customers.scoring import describe_unresolved
from wtyd.predict.fitted import Fitted

WRITTEN_OFF = 1e-6  # a P(alive) that the exact posterior hardly ever gives


class Doubts:
    """Gathers them a block at a time."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.merged, self.unresolved, self.written_off = fitted, 0, 0, 0
        self.unseen: set[tuple[str, str]] = set()
        self.freaks: list[Freak] = []

    def add(self, customers: Customers) -> None:
        fitted = self.fitted
        self.unseen |= fitted.coding.unseen(customers.covariate_table())
        if fitted.periods:
            is_merged = customers.is_repeat & ~customers.repeats_in_new_periods(fitted.periods)
            self.merged += int(np.count_nonzero(is_merged))
        if fitted.spend:
            self.freaks += find_freaks(customers, fitted.spend.large_order)

    def add_scores(self, scores: Columns, options: ForecastOptions) -> None:
        if "unresolved" in scores:
            self.unresolved += int(scores["unresolved"].sum())
        if options.variational:
            self.written_off += int((scores["p_alive"] < WRITTEN_OFF).sum())

    def warnings(self) -> list[str]:
        warnings = describe_unseen(self.unseen) + describe_freaks(self.freaks) + describe_unresolved(self.unresolved)
        if self.fitted.periods and self.merged:
            warnings.append(
                f"The model counts whole {self.fitted.periods.name}, as its training log did, and this log is dated "
                f"more finely: {self.merged:,} purchases are merged with another of their period. "
                "Train on it to keep them."
            )
        if self.written_off:
            warnings.append(
                f"The variational posterior gives {self.written_off:,} customers a P(alive) under one in a million. "
                "Its tail is too thin, and such customers do come back. Use posterior=exact before writing anyone off."
            )
        return warnings
