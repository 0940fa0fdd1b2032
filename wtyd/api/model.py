"""A fitted model as Python users hold it, and the two ways to get one."""

import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa
import torch

from wtyd.api.devices import Device, on_device
from wtyd.api.scored_log import Log, Orders, forecast_options, open_log, warn
from wtyd.data.covariates import describe_unseen
from wtyd.data.tables.plan import Plan
from wtyd.data.window import Date
from wtyd.durations import Duration
from wtyd.errors import WtydError
from wtyd.predict import newcomers, uncertainty, value
from wtyd.predict.fitted import Fitted
from wtyd.predict.rfm import bg_bb_newcomers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit(orders: Orders, *overrides: str, **settings: Any) -> "Model":
    """Fit a model, with the settings of `wtyd train`: as its words, or as keywords.

    >>> fit(orders, "encoder=gru", "data.cutoff=1997-09-30")
    >>> fit(orders, encoder="gru", cutoff="1997-09-30", trainer={"max_steps": 800})
    """
    with warnings.catch_warnings():
        from wtyd.training import preflight, run
        from wtyd.training.config import compose

        config = preflight.checked(compose(overrides, {"path": None} | settings))
    if config["trainer"]["strategy"] == "ddp":
        raise WtydError("trainer=ddp would run this whole script again on each rank. Use trainer=ddp_spawn.")
    if config["logger"]["name"] == "wandb":
        raise WtydError("wtyd.fit keeps no logs. For logger=wandb use `wtyd train`.")

    fitted, sentences = run.fit(orders, config)
    warn(sentences)
    return Model(fitted)


def load(path: str | os.PathLike[str], *, trust: bool = False, device: Device = None) -> "Model":
    """Open a saved model, on the CPU or on `device`. `trust` allows parts from outside wtyd, whose code is imported.

    >>> load("runs/shop", device="cuda")
    """
    return Model(on_device(Fitted.load(path, trust=trust), device))


class Model:
    """A fitted model, from `fit` or `load`. It holds no customer data, and scores any log at any date.

    Methods that take `orders` also take the `data` settings for reading them, such as `date_order="dmy"`.
    Those given in training apply unless they are replaced. `device` runs one call elsewhere than on the model's own.
    `calendar` is a newer table of promotions and other events, for a model that was trained with one.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{name}={each:.4g}' for name, each in self.parameters.items())})"

    @property
    def parameters(self) -> dict[str, float]:
        """The population parameters in days; with covariates, those of the average customer."""
        return self._fitted.parameters

    @property
    def device(self) -> torch.device:
        """Where it was fitted or loaded, and where its calls run."""
        return self._fitted.network.device

    @property
    def converged(self) -> bool:
        return self._fitted.record["converged"]

    @property
    def spend(self) -> dict[str, Any] | None:
        """The Gamma-Gamma `p`, `q` and `gamma`, and the `mean` amount of a new customer; None without amounts."""
        return self._fitted.spend.summary() if self._fitted.spend else None

    @property
    def cold_start(self) -> pd.DataFrame:
        """A row for each prior, scored on the customers that `cold_start.fraction` held out; else empty."""
        return pd.DataFrame.from_dict(self._fitted.record.get("cold_start", {}).get("priors", {}), orient="index")

    def parameter_intervals(self) -> pd.DataFrame:
        """Each parameter's 95% interval, and whether the data identify it."""
        intervals = self._fitted.record.get("intervals") or uncertainty.parameter_intervals(self._fitted)
        return pd.DataFrame.from_dict(intervals, orient="index")

    def effects(self) -> pd.DataFrame:
        """The log-linear covariate effects, as factors and as sentences."""
        return pd.DataFrame(uncertainty.covariate_effects(self._fitted))

    def lifetime_purchases(self) -> dict[str, float]:
        """A new customer's repeat purchases over a whole life: `monte_carlo`, `renewal_theory` and `bound`.

        Real logs often make this infinite; `predict_new` gives finite horizons and discounting.
        """
        return newcomers.lifetime_purchases(self._fitted.network.population)

    def save(self, path: str | os.PathLike[str]) -> None:
        self._fitted.save(path)

    def predict(
        self,
        orders: Orders,
        horizon: Duration | None = None,
        as_of: Date | None = None,
        *,
        discount: float | None = None,
        interval: float | None = None,
        posterior: str | None = None,
        renewal_theory: bool = False,
        margin: float | None = None,
        unlimited: bool | None = None,
        calendar: Log | None = None,
        device: Device = None,
        **data: Any,
    ) -> pd.DataFrame:
        """A row for each customer known at `as_of` (the log's last date), looking `horizon` (a year) ahead.

        >>> model.predict(orders, "90d").nlargest(100, "clv")
        """
        asked = {"horizon": horizon, "discount": discount, "interval": interval, "posterior": posterior}
        options = forecast_options(self._fitted, 0, renewal_theory, margin=margin, unlimited=unlimited, **asked)
        with open_log(on_device(self._fitted, device), orders, data, calendar, as_of=as_of) as log:
            return log.dated(pa.concat_tables(list(log.tables(options))).to_pandas())

    def predict_new(
        self,
        covariates: pd.DataFrame | None = None,
        horizon: Duration | None = None,
        *,
        discount: float | None = None,
        margin: float | None = None,
        unlimited: bool | None = None,
        device: Device = None,
    ) -> pd.DataFrame:
        """What to expect of customers who make their first purchase today: a row for each of `covariates`.

        >>> model.predict_new(pd.DataFrame({"channel": ["web", "store"]}), "2y")
        """
        fitted = on_device(self._fitted, device)
        frame = pd.DataFrame(index=[0]) if covariates is None else covariates
        if not len(frame):
            raise WtydError("The table of covariates is empty. Give a row for each new customer.")
        needed = [each.name for each in fitted.coding.covariates if each.name in frame]
        table = pa.table({name: pa.Array.from_pandas(frame[name]) for name in needed})
        coded = torch.from_numpy(fitted.coding.encode(table, len(frame)))
        warn(describe_unseen(fitted.coding.unseen(table)))
        options = forecast_options(fitted, horizon=horizon, discount=discount, margin=margin, unlimited=unlimited)
        if fitted.config.get("bg_bb"):
            return bg_bb_newcomers(fitted, frame.index, options)
        options = value.for_value(fitted, options)
        scores = newcomers.score_newcomers(fitted.network, coded, options)
        columns = {name: scores[name].numpy() for name in ("p_active", "expected_purchases", "rate", "regularity")}
        return pd.DataFrame(columns | value.new_customer_value(fitted, coded, scores, options), index=frame.index)

    def forecast(
        self,
        orders: Orders,
        horizon: Duration | None = None,
        as_of: Date | None = None,
        *,
        by: str = "week",
        new_customers: bool | Plan = False,
        split: str | None = None,
        interval: float | None = None,
        calendar: Log | None = None,
        device: Device = None,
        **data: Any,
    ) -> pd.DataFrame:
        """The known customers' purchases and revenue by day, week, month, quarter or year, or in `total`.

        `new_customers` adds the whole business's: True forecasts who will come, and a table is your plan of them.
        `split` is `cohort`, `cohort:quarter`, `cohort:year`, `customer` or a column of the log.

        >>> model.forecast(orders, "1y", by="quarter", new_customers=True)[["end", "total_revenue"]]
        """
        options = forecast_options(self._fitted, horizon=horizon, interval=interval)
        with open_log(on_device(self._fitted, device), orders, data, calendar, split, as_of=as_of) as log:
            return log.dated(pd.concat(list(log.forecast(options, by, new_customers, split)), ignore_index=True))

    def alive_over_time(
        self, orders: Orders, customer_id: object, as_of: Date | None = None, *, device: Device = None, **data: Any
    ) -> pd.DataFrame:
        """One customer's P(alive) from their first purchase to `as_of`, as it would have been judged each day.

        >>> model.alive_over_time(orders, 1413).plot(x="date", y="p_alive")
        """
        with open_log(on_device(self._fitted, device), orders, data, as_of=as_of) as log:
            return log.alive_over_time(customer_id)

    def evaluate(
        self,
        orders: Orders,
        cutoff: Date,
        end: Date | None = None,
        *,
        calendar: Log | None = None,
        device: Device = None,
        **data: Any,
    ) -> dict[str, Any]:
        """Forecast from `cutoff` and compare with what came up to `end`: errors, totals, density, coverage.

        >>> model.evaluate(orders, "2024-06-30")["rmse"]
        """
        with open_log(on_device(self._fitted, device), orders, data, calendar, cutoff=cutoff, end=end) as log:
            return log.evaluate()

    def report(
        self,
        orders: Orders,
        path: str | os.PathLike[str],
        cutoff: Date | None = None,
        end: Date | None = None,
        horizon: Duration | None = None,
        *,
        calendar: Log | None = None,
        device: Device = None,
        **data: Any,
    ) -> None:
        """Write the report as one self-contained page. With a `cutoff`, what follows it is the holdout.

        >>> model.report(orders, "report.html", cutoff="2024-06-30")
        """
        with open_log(on_device(self._fitted, device), orders, data, calendar, cutoff=cutoff, end=end) as log:
            log.report(path, horizon)

    def figures(
        self,
        orders: Orders,
        cutoff: Date | None = None,
        end: Date | None = None,
        horizon: Duration | None = None,
        *,
        calendar: Log | None = None,
        device: Device = None,
        **data: Any,
    ) -> Mapping[str, "Figure"]:
        """The report's figures by name, each drawn when it is first looked up.

        >>> model.figures(orders)["tracking"].savefig("tracking.png")
        """
        with warnings.catch_warnings():
            from wtyd.report import Figures
        with open_log(on_device(self._fitted, device), orders, data, calendar, cutoff=cutoff, end=end) as log:
            return Figures(log.summarize(horizon))
