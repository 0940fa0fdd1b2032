"""The forecast by period: of the known customers, and with those still to come. See docs/value.md."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from wtyd.data.customers import Customers
from wtyd.data.tables.plan import Acquisitions
from wtyd.data.window import Window
from wtyd.engines.options import ForecastOptions
from wtyd.predict.business.acquisition import Arrivals
from wtyd.predict.business.cohorts import Future, follow_cohorts
from wtyd.predict.business.splits import Split
from wtyd.predict.customers.scoring import score
from wtyd.predict.fitted import Fitted
from wtyd.predict.uncertainty.totals import period_intervals
from wtyd.predict.value import revenue_by_period

CELLS = 2**21  # customers times periods that are scored at once


@dataclass(frozen=True)
class PeriodForecast:
    fitted: Fitted
    window: Window
    options: ForecastOptions
    ends: np.ndarray  # [E] days after the cutoff

    def of_segments(
        self, blocks: Iterable[Customers], split: Split, new: Acquisitions | bool = False
    ) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """A row for each segment and period, and any warnings. `new` is a plan, or whether to forecast one."""
        arrivals, sums = Arrivals(), []
        for block in arrivals.watch(blocks) if new else blocks:
            for part, columns in self._scored(block):
                figures = np.hstack(list(columns.values())) * part.headcounts[:, None]
                sums.append(_summed(pd.DataFrame(figures, split.labels(part))))
        known = _summed(pd.concat(sums))
        futures = pd.Series(dtype=object)
        warnings: tuple[str, ...] = ()
        if new:
            future, warnings = self._future(arrivals, new, split)
            labels, parts = zip(*split.newcomers(future, arrivals.sample), strict=True)
            futures = pd.Series(parts, list(labels))
            nobody = future.only(np.zeros(len(future.sizes), dtype=bool))
            known = _summed(pd.concat([known, pd.DataFrame(0.0, futures.index, known.columns)]))

        frames = []
        for values, place in zip(known.to_numpy(), futures.index.get_indexer(known.index), strict=True):
            frame = self._frame(dict(zip(columns, values.reshape(len(columns), -1), strict=True)))
            frames.append(self.completed(frame, (futures.iloc[place] if place >= 0 else nobody) if new else None))
        table = pd.concat(frames, ignore_index=True)
        if split.column:
            name = f"{split.column}_" if split.column in table else split.column
            table.insert(0, name, known.index.repeat(len(self.ends)))
        return table, warnings

    def of_customers(self, blocks: Iterable[Customers]) -> Iterator[pd.DataFrame]:
        """A row for each customer and period, some customers at a time."""
        for block in blocks:
            for part, columns in self._scored(block):
                assert part.ids is not None
                frame = self._frame({name: values.ravel() for name, values in columns.items() if name != "variance"})
                frame.insert(0, "customer_id", part.ids.to_pandas().repeat(len(self.ends)).reset_index(drop=True))
                yield frame

    def completed(self, known: pd.DataFrame, future: Future | None) -> pd.DataFrame:
        """Add the intervals, and the whole business's columns, to periods with `purchases` and their `variance`."""
        level = self.options.interval
        frame = period_intervals(self.fitted, known, level).drop(columns="variance")
        if future is None:
            return frame
        # One model forecasts everyone's repeat purchases, so their errors go together; those of the arrivals do not.
        repeats, each = known.copy(), future.each
        repeats["variance"] += future.sizes @ (each["repeat"] + future.dispersion * each["repeat"] ** 2)
        kinds = {"purchases": ""} | ({"revenue": "_revenue"} if "revenue" in known else {})
        for name, suffix in kinds.items():
            repeats[name] += future.total(f"repeat{suffix}")
        repeats = period_intervals(self.fitted, repeats, level)

        def add(column: str, per_customer: np.ndarray, mean: np.ndarray, others: np.ndarray) -> None:
            drawn = np.quantile(future.draws @ per_customer, [(1 - level) / 2, (1 + level) / 2], axis=0)
            below, above = np.hypot(((drawn - future.sizes @ per_customer) * [[-1], [1]]).clip(min=0), others)
            frame[column], frame[f"{column}_low"], frame[f"{column}_high"] = mean, (mean - below).clip(0), mean + above

        add("new_customers", each["first"], future.total("first"), np.zeros(1))
        for name, suffix in kinds.items():
            mean, bounds = repeats[name].to_numpy(), repeats[[f"{name}_low", f"{name}_high"]].to_numpy().T
            both = each[f"first{suffix}"] + each[f"repeat{suffix}"]
            add(f"total_{name}", both, mean + future.total(f"first{suffix}"), bounds - mean)
        return frame

    def _future(self, arrivals: Arrivals, new: Acquisitions | bool, split: Split) -> tuple[Future, tuple[str, ...]]:
        acquisitions = new if isinstance(new, Acquisitions) else arrivals.forecast(self.options.horizon)
        cuts = split.cuts(self.window, self.options.horizon)
        return follow_cohorts(self.fitted, arrivals.sample, acquisitions, self.ends, cuts), acquisitions.warnings

    def _scored(self, block: Customers) -> Iterator[tuple[Customers, dict[str, np.ndarray]]]:
        """[B, E] `purchases`, their `variance` and, with amounts, `revenue`."""
        options, size = replace(self.options, period_ends=tuple(self.ends)), CELLS // len(self.ends)
        for first in range(0, len(block), size):
            part = block[np.arange(len(block)) // size == first // size]
            scores = score(self.fitted, part.histories(self.fitted.coding), options)
            counts, variance = scores["by_period"].numpy(), scores["variance"].numpy()
            columns = {"purchases": counts, "variance": thinned_variance(counts, variance[:, None])}
            revenue = revenue_by_period(self.fitted, part, counts, self.ends)
            yield part, columns if revenue is None else columns | {"revenue": revenue}

    def _frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        window, times = self.window, len(columns["purchases"]) // len(self.ends)
        last = window.dates(window.cutoff + (self.ends if window.time_unit_days else self.ends.round()))
        periods = {"end": np.tile(last, times), "days": np.tile(np.diff(self.ends, prepend=0), times)}
        return pd.DataFrame(periods | columns)


def thinned_variance(counts: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each period's variance, if purchases fall independently into `counts` [..., E] and total this `variance`."""
    share = counts / counts.sum(-1, keepdims=True).clip(min=1e-300)
    return counts * (1 - share) + share**2 * variance


def _summed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.groupby(level=0, dropna=False).sum()
