"""The forecast by period: of the known customers, and with those still to come. See docs/value.md."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from wtyd.data.customers import Customers
from wtyd.data.tables.plan import Acquisitions
from wtyd.data.window import Window
from wtyd.engines.options import ForecastOptions
from wtyd.predict.business.acquisition import Arrivals, forecast_acquisitions
from wtyd.predict.business.cohorts import Future, follow_cohorts
from wtyd.predict.business.last_year import LastYear
from wtyd.predict.business.layout import Layout
from wtyd.predict.business.periods import ForecastPeriods
from wtyd.predict.business.splits import Split
from wtyd.predict.customers.scoring import score, this_process
from wtyd.predict.fitted import Fitted
from wtyd.predict.holes import fitted_holes
from wtyd.predict.uncertainty.totals import VARIANCES, TotalIntervals
from wtyd.predict.value import revenue_variance

CELLS = 2**21  # customers times periods that are scored at once


@dataclass(frozen=True)
class PeriodForecast:
    fitted: Fitted
    window: Window
    options: ForecastOptions
    periods: ForecastPeriods

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.fitted, self.window, self.options, self.periods.ends)

    def of_segments(
        self, blocks: Iterable[Customers], split: Split, new: Acquisitions | bool, last_year: LastYear | None
    ) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """A row for each segment and period, and any warnings. `new` is a plan, or whether to forecast one."""
        arrivals, sums = Arrivals(), []
        for block in arrivals.watch(blocks):
            for part, columns in self._scored(block):
                segment, names = pd.factorize(labels := split.labels(part), use_na_sentinel=False)
                members = csr_array((part.headcounts.astype(float), (segment, np.arange(len(part)))))
                sums.append(pd.DataFrame(np.hstack([members @ each for each in columns.values()]), names))
                if last_year:
                    last_year.add(part, labels)
        known = _summed(pd.concat(sums))
        intervals = TotalIntervals.of(self.fitted, arrivals.sample, self.options, this_process(self.fitted))
        futures = pd.Series(dtype=object)
        warnings: tuple[str, ...] = ()
        if new:
            future, warnings = self.future(arrivals, new, split)
            labels, parts = zip(*split.newcomers(future, arrivals.sample), strict=True)
            futures = pd.Series(parts, list(labels))
            nobody = future.only(np.zeros(len(future.sizes), dtype=bool))
            known = _summed(pd.concat([known, pd.DataFrame(0.0, futures.index, known.columns)]))

        frames = []
        for values, place in zip(known.to_numpy(), futures.index.get_indexer(known.index), strict=True):
            frame = self.frame(dict(zip(columns, values.reshape(len(columns), -1), strict=True)))
            frames.append(
                self.completed(frame, intervals, (futures.iloc[place] if place >= 0 else nobody) if new else None)
            )
        table = pd.concat(frames, ignore_index=True)
        if last_year:
            table = table.assign(**last_year.columns(known.index))
        if split.column:
            name = f"{split.column}_" if split.column in table else split.column
            table.insert(0, name, known.index.repeat(len(self.periods.ends)))
        return table, warnings

    def of_customers(self, blocks: Iterable[Customers]) -> Iterator[pd.DataFrame]:
        """A row for each customer and period, some customers at a time."""
        for block in blocks:
            for part, columns in self._scored(block):
                assert part.ids is not None
                frame = self.frame({name: values.ravel() for name, values in columns.items() if name in VARIANCES})
                frame.insert(
                    0, "customer_id", part.ids.to_pandas().repeat(len(self.periods.ends)).reset_index(drop=True)
                )
                yield frame

    def completed(self, known: pd.DataFrame, intervals: TotalIntervals, future: Future | None) -> pd.DataFrame:
        """Add the intervals, and the whole business's columns, to periods with the columns of `Layout`."""
        level = self.options.interval
        frame = intervals.added_to(known, self.periods.lengths)
        if future is None:
            return frame
        # One model forecasts everyone's repeat purchases, so their errors go together; those of the arrivals do not.
        repeats, each = known.copy(), future.each
        variance = each["repeat"] + future.dispersion * each["repeat"] ** 2
        repeats["variance"] += future.sizes @ variance
        if self.fitted.spend and "revenue" in known:
            amount, shape = each["repeat_revenue"] / each["repeat"].clip(min=1e-300), self.fitted.spend.newcomer_shape
            repeats["revenue_variance"] += future.sizes @ revenue_variance(
                self.fitted, each["repeat"], variance, amount, shape
            )
        kinds = {"purchases": ""} | ({"revenue": "_revenue"} if "revenue" in known else {})
        for name, suffix in kinds.items():
            repeats[name] += future.total(f"repeat{suffix}")
        repeats = intervals.added_to(repeats, self.periods.lengths)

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

    def future(self, arrivals: Arrivals, new: Acquisitions | bool, split: Split) -> tuple[Future, tuple[str, ...]]:
        """The customers to come, and any warnings."""
        sample, horizon = arrivals.sample.seen_from(replace(self.window, end=self.window.cutoff)), self.options.horizon
        if not isinstance(new, Acquisitions):
            new = forecast_acquisitions(arrivals.daily, sample, horizon, fitted_holes(self.fitted))
        return follow_cohorts(
            self.fitted, sample, new, self.periods.ends, split.cuts(self.window, horizon)
        ), new.warnings

    def frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """`columns` run through the periods once, or several times over."""
        window, edges = self.window, self.periods.edges
        last = window.dates(window.cutoff + (edges[1:] if window.time_unit_days else edges[1:].round()))
        times = len(columns["purchases"]) // len(last)
        return pd.DataFrame({"end": np.tile(last, times), "days": np.tile(np.diff(edges), times)} | columns)

    def _scored(self, block: Customers) -> Iterator[tuple[Customers, dict[str, np.ndarray]]]:
        """Some customers at a time, with the columns of `Layout`."""
        options = self.layout.options
        size = CELLS // len(options.period_ends)
        for first in range(0, len(block), size):
            part = block[np.arange(len(block)) // size == first // size]
            yield part, self.layout.columns(part, score(self.fitted, part.histories(self.fitted.coding), options))


def _summed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.groupby(level=0, dropna=False).sum()
