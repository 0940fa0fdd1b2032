"""What stands in for `ScoredLog` before a table of frequency and recency, and for the BG/BB before a log too."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import pandas as pd
import pyarrow as pa

from wtyd.data.covariates import describe_unseen
from wtyd.data.settings import LogSettings
from wtyd.data.tables.opportunities import RfmInput, open_rfm
from wtyd.data.window import Date
from wtyd.errors import WtydError
from wtyd.model.bg_bb import BgBb
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.rfm import bg_bb_holdout, rfm_forecast, rfm_tables


@dataclass(frozen=True)
class ScoredRfm:
    fitted: Fitted
    given: RfmInput

    @classmethod
    def open(
        cls, fitted: Fitted, source: Any, settings: LogSettings, dates: Mapping[str, Date | None]
    ) -> "ScoredRfm | None":
        """None for an order log before a model in continuous time. A table's unit defaults to that of training."""
        discrete, trained = isinstance(fitted.network, BgBb), fitted.record.get("time_unit")
        unit = trained if discrete else settings.time_unit_days or trained
        given = open_rfm(source, settings, unit, discrete, dates, fitted.record)
        return cls(fitted, given) if given else None

    @property
    def notes(self) -> list[str]:
        return self.given.notes

    @property
    def warnings(self) -> list[str]:
        attributes = self.given.rfm.attributes
        return self.given.warnings + (describe_unseen(self.fitted.coding.unseen(attributes)) if attributes else [])

    @property
    def as_of(self) -> str:
        window = self.given.window
        return "the table's date" if self.given.is_table else window.show(window.cutoff)

    def dated(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs["as_of"] = None if self.given.is_table else self.as_of
        return frame

    def tables(self, options: ForecastOptions) -> Iterator[pa.Table]:
        return rfm_tables(self.fitted, self.given.rfm, options)

    def forecast(self, options: ForecastOptions, by: str, new_customers: Any, split: Any) -> Iterator[pd.DataFrame]:
        if split is not None or not (new_customers is None or new_customers is False):
            self._refuse()
        yield rfm_forecast(self.fitted, self.given.rfm, self.given.window, options, by)

    def evaluate(self) -> dict[str, Any]:
        if not self.given.periods_held_out:
            raise WtydError(f"No whole period lies between cutoff={self.as_of} and the end. Choose an earlier cutoff.")
        return bg_bb_holdout(self.fitted, self.given) | {"customers": len(self.given.rfm)}

    def _refuse(self, *_: Any) -> NoReturn:
        if isinstance(self.fitted.network, BgBb):
            raise WtydError("That needs a model in continuous time, which BG/BB is not. Use experiment=bg_nbd for it.")
        raise WtydError("That needs each purchase's date, which a table of frequency and recency lacks. Give the log.")

    alive_over_time = summarize = report = _refuse
