"""A fitted model as Python users hold it."""

import numbers
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa
import torch

from wtyd.data.covariates import describe_unseen
from wtyd.data.reader.sources import is_spark_frame
from wtyd.data.reader.table import from_series
from wtyd.data.tables.plan import Plan
from wtyd.data.window import Date
from wtyd.durations import Duration
from wtyd.engines.renewal.lifetime_purchases import lifetime_purchases
from wtyd.errors import WtydError, warn
from wtyd.predict import value
from wtyd.predict.customers.explanation import Explanation
from wtyd.predict.customers.newcomers import score_newcomers
from wtyd.predict.fitted import Fitted
from wtyd.predict.uncertainty.parameters import effects, parameter_intervals
from wtyd.saving import model_file
from wtyd.serving.devices import Device, on_device
from wtyd.serving.scored_base import Log, Orders, open_scored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """A fitted model, from `fit` or `load`. It holds no customer data, and scores any log at any date.

    Methods that take `orders` also take the `data` settings for reading them, such as `date_order="dmy"`.
    `orders` may be a database's URL, with `table="orders"` or `query="SELECT ..."`. Settings given in training apply
    unless they are replaced. `device` runs one call elsewhere than on the model's own.
    `calendar` is a newer table of promotions and other events, for a model that was trained with one.

    Example:
        >>> model = wtyd.fit(orders)
        >>> model.predict(orders, "90d")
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
        return self._fitted.device

    @property
    def converged(self) -> bool:
        """Whether the fit reached the maximum of the likelihood."""
        return self._fitted.record.converged

    @property
    def spend(self) -> dict[str, Any] | None:
        """The Gamma-Gamma `p`, `q` and `gamma`, and the `mean` amount of a new customer; None without amounts."""
        return self._fitted.spend.summary() if self._fitted.spend else None

    @property
    def cold_start(self) -> pd.DataFrame:
        """A row for each prior, scored on the customers that `cold_start.fraction` held out; else empty."""
        return pd.DataFrame.from_dict((self._fitted.record.cold_start or {}).get("priors", {}), orient="index")

    def parameter_intervals(self) -> pd.DataFrame:
        """Each parameter's 95% interval, and whether the data identify it.

        Example:
            >>> model.parameter_intervals().query("not identified")
        """
        intervals = parameter_intervals(self._fitted)
        return pd.DataFrame.from_dict(intervals, orient="index")

    def effects(self) -> pd.DataFrame:
        """The effects of covariates and of the calendar's events, as factors and as sentences.

        Example:
            >>> print(*model.effects()["sentence"], sep="; ")
        """
        return pd.DataFrame(effects(self._fitted))

    def lifetime_purchases(self) -> dict[str, float]:
        """A new customer's repeat purchases over a whole life: `monte_carlo`, `renewal_theory` and `bound`.

        Real logs often make this infinite; `predict_new` gives finite horizons and discounting.

        Example:
            >>> model.lifetime_purchases()["monte_carlo"]
        """
        return lifetime_purchases(self._fitted.population)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `wtyd.load` reads.

        Args:
            path: The file to write. Any that is there is replaced.

        Example:
            >>> model.save("shop.safetensors")
        """
        model_file.save(self._fitted, path)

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
        since: Date | None = None,
        calendar: Log | None = None,
        device: Device = None,
        **data: Any,
    ) -> pd.DataFrame:
        """A row for each customer known at `as_of`, looking `horizon` ahead.

        A holdout's length does not carry over from training, so the columns `as_of` and `horizon_days` say what was
        used. Long after training, `attrs["since_training"]` compares the model's forecast since then with what came.

        Args:
            orders: The order log: a DataFrame, an Arrow table, a path, or a list of them. A Spark DataFrame gives a
                Spark DataFrame, which the executors compute.
            horizon: How far ahead to look, such as `90d` or `1y`. By default a year, unless it was set in training.
            as_of: The day from which the log is seen. By default it is the log's last.
            discount: A yearly rate for `clv`, such as 0.1. By default as in training.
            interval: The probability between each `_low` and `_high`, from 0.5 to 0.98.
            posterior: `exact`, or `variational` for a model trained with `objective=elbo`. By default as in training.
            renewal_theory: Whether to add the paper's quick approximation to the expected purchases.
            margin: The share of revenue that counts as value, such as 0.3. By default as in training.
            unlimited: Whether to add `clv_unlimited`, the value over an unlimited horizon.
            since: An earlier day. It adds `earlier_segment`, `earlier_p_alive` and `earlier_clv`, as they were then.
            calendar: A newer table of events, for a model that was trained with one.
            device: Where this call computes. By default it is the model's own device.
            **data: Settings for reading the log, such as `date_order="dmy"`.

        Example:
            >>> model.predict(orders, "90d").nlargest(100, "clv")
        """
        asked = {"horizon": horizon, "discount": discount, "interval": interval, "posterior": posterior}
        options = self._fitted.forecast_options(0, renewal_theory, margin=margin, unlimited=unlimited, **asked)
        if is_spark_frame(orders):
            from wtyd.serving import spark

            return spark.predict(
                self._fitted, orders, options, data, as_of=as_of, since=since, calendar=calendar, device=device
            )
        with open_scored(on_device(self._fitted, device), orders, data, calendar, as_of=as_of) as scored:
            return scored.dated(pa.concat_tables(list(scored.tables(options, since))).to_pandas())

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
        """What to expect of customers who make their first purchase today, not counting that purchase.

        Args:
            covariates: A row for each new customer. A model without covariates needs none.
            horizon: How far ahead to look, such as `90d` or `1y`. By default a year, unless it was set in training.
            discount: A yearly rate for `clv`, such as 0.1. By default as in training.
            margin: The share of revenue that counts as value, such as 0.3. By default as in training.
            unlimited: Whether to add `clv_unlimited`, the value over an unlimited horizon.
            device: Where this call computes. By default it is the model's own device.

        Example:
            >>> model.predict_new(pd.DataFrame({"channel": ["web", "store"]}), "2y")
        """
        fitted = on_device(self._fitted, device)
        frame = pd.DataFrame(index=[0]) if covariates is None else covariates
        if not len(frame):
            raise WtydError("The table of covariates is empty. Give a row for each new customer.")
        needed = [each.name for each in fitted.coding.covariates if each.name in frame]
        table = pa.table({name: from_series(frame[name]) for name in needed})
        coded = torch.from_numpy(fitted.coding.encode(table, len(frame)))
        warn(describe_unseen(fitted.coding.unseen(table)))
        options = fitted.forecast_options(horizon=horizon, discount=discount, margin=margin, unlimited=unlimited)
        options = value.for_value(fitted, options)
        scores = score_newcomers(fitted, coded, options)
        shown = [name for name in ("p_active", "expected_purchases", "rate", "regularity") if name in scores]
        columns = {name: scores[name].numpy() for name in shown} | value.new_customer_value(
            fitted, coded, scores, options
        )
        fitted.engine.release_memory()
        return pd.DataFrame(columns, index=frame.index)

    def sample_posterior(
        self,
        orders: Orders,
        draws: int = 1000,
        as_of: Date | None = None,
        *,
        seed: int = 0,
        posterior: str | None = None,
        calendar: Log | None = None,
        device: Device = None,
        **data: Any,
    ) -> pd.DataFrame:
        """Draws from each customer's posterior: a row for each `customer_id` and `draw`.

        The columns are `rate` (purchases a day), `regularity`, `lifetime` (days from the first purchase to leaving)
        and `alive`. A customer's draws average to `predict`'s `rate`, `regularity` and `p_alive`. A variational model
        also gives the Weibull `_shape` and `_scale` of its factors for the `rate`, the `regularity` and the
        `remaining_lifetime` after the last purchase.

        Args:
            orders: The order log.
            draws: How many to make for each customer.
            as_of: The day from which the log is seen. By default it is the log's last.
            seed: The same seed and log give the same draws.
            posterior: `exact`, or `variational` for a model trained with `objective=elbo`. By default as in training.
            calendar: A newer table of events, for a model that was trained with one.
            device: Where this call computes. By default it is the model's own device.
            **data: Settings for reading the log, such as `date_order="dmy"`.

        Example:
            >>> model.sample_posterior(orders, draws=1000).groupby("customer_id")["rate"].quantile([0.05, 0.95])
        """
        _require_whole("draws", draws, least=1)
        _require_whole("seed", seed, least=0)
        variational = self._fitted.forecast_options(posterior=posterior).variational
        with open_scored(on_device(self._fitted, device), orders, data, calendar, as_of=as_of) as scored:
            return scored.dated(pa.concat_tables(list(scored.draws(int(draws), int(seed), variational))).to_pandas())

    def forecast(
        self,
        orders: Orders,
        horizon: Duration | None = None,
        as_of: Date | None = None,
        *,
        until: Date | None = None,
        by: str = "week",
        new_customers: bool | Plan = False,
        split: str | None = None,
        interval: float | None = None,
        calendar: Log | None = None,
        device: Device = None,
        **data: Any,
    ) -> pd.DataFrame:
        """The known customers' purchases and revenue by period, beside those of a year before.

        Args:
            orders: The order log: a DataFrame, an Arrow table, a path, or a list of them.
            horizon: How far ahead to look, such as `90d` or `1y`. By default a year, unless it was set in training.
            as_of: The day from which the log is seen. By default it is the log's last.
            until: The forecast's last day, in place of a `horizon`.
            by: `day`, `week`, `month`, `quarter`, `year` or `total`.
            new_customers: Adds the whole business. True forecasts who will come, and a table is your plan of them.
            split: `cohort`, `cohort:quarter`, `cohort:year`, `customer` or a column of the log.
            interval: The probability between each `_low` and `_high`, from 0.5 to 0.98.
            calendar: A newer table of events, for a model that was trained with one.
            device: Where this call computes. By default it is the model's own device.
            **data: Settings for reading the log, such as `date_order="dmy"`.

        Example:
            >>> model.forecast(orders, "1y", by="quarter", new_customers=True)[["end", "total_revenue"]]
        """
        with open_scored(on_device(self._fitted, device), orders, data, calendar, split, as_of=as_of) as scored:
            options = scored.forecast_options(horizon, until, interval)
            return scored.dated(pd.concat(list(scored.forecast(options, by, new_customers, split)), ignore_index=True))

    def explain(
        self,
        orders: Orders,
        customer_id: object,
        horizon: Duration | None = None,
        as_of: Date | None = None,
        *,
        discount: float | None = None,
        margin: float | None = None,
        calendar: Log | None = None,
        device: Device = None,
        **data: Any,
    ) -> Explanation:
        """One customer's `purchases` and `p_alive` over time, and the `factors` that multiply to their `value`.

        The factors are `alive`, `habit`, `season` and `head`; with amounts, also `spend`, `discount` and any `margin`.

        Args:
            orders: The order log: a DataFrame, an Arrow table, a path, or a list of them.
            customer_id: The customer's id, as the log has it.
            horizon: How far ahead to look, such as `90d` or `1y`. By default a year, unless it was set in training.
            as_of: The day from which the log is seen. By default it is the log's last.
            discount: A yearly rate for `clv`, such as 0.1. By default as in training.
            margin: The share of revenue that counts as value, such as 0.3. By default as in training.
            calendar: A newer table of events, for a model that was trained with one.
            device: Where this call computes. By default it is the model's own device.
            **data: Settings for reading the log, such as `date_order="dmy"`.

        Example:
            >>> print(model.explain(orders, 1413))
        """
        options = self._fitted.forecast_options(horizon=horizon, discount=discount, margin=margin)
        with open_scored(on_device(self._fitted, device), orders, data, calendar, as_of=as_of) as scored:
            return scored.explain(customer_id, options)

    def count_probabilities(
        self,
        orders: Orders,
        horizon: Duration | None = None,
        most: int = 30,
        *,
        as_of: Date | None = None,
        calendar: Log | None = None,
        device: Device = None,
        **data: Any,
    ) -> pd.DataFrame:
        """A row for each `customer_id`, with the chance of each number of purchases in the columns "0", "1" and so on.

        The chance of none, the mean and the variance are the model's own. The shape between them is approximate.

        Args:
            orders: The order log: a DataFrame, an Arrow table, a path, or a list of them.
            horizon: How far ahead to look, such as `90d` or `1y`. By default a year, unless it was set in training.
            most: The last column, which is the chance of that many purchases or more.
            as_of: The day from which the log is seen. By default it is the log's last.
            calendar: A newer table of events, for a model that was trained with one.
            device: Where this call computes. By default it is the model's own device.
            **data: Settings for reading the log, such as `date_order="dmy"`.

        Example:
            >>> model.count_probabilities(orders, "90d", most=3)["3"].sum()  # how many will buy three times or more
        """
        _require_whole("most", most, least=1)
        options = self._fitted.forecast_options(horizon=horizon)
        with open_scored(on_device(self._fitted, device), orders, data, calendar, as_of=as_of) as scored:
            return scored.dated(pa.concat_tables(list(scored.count_tables(options, int(most)))).to_pandas())

    def alive_over_time(
        self, orders: Orders, customer_id: object, as_of: Date | None = None, *, device: Device = None, **data: Any
    ) -> pd.DataFrame:
        """One customer's P(alive) from their first purchase to `as_of`, as it would have been judged each day.

        Args:
            orders: The order log: a DataFrame, an Arrow table, a path, or a list of them.
            customer_id: The customer's id, as the log has it.
            as_of: The day from which the log is seen. By default it is the log's last.
            device: Where this call computes. By default it is the model's own device.
            **data: Settings for reading the log, such as `date_order="dmy"`.

        Example:
            >>> model.alive_over_time(orders, 1413).plot(x="date", y="p_alive")
        """
        with open_scored(on_device(self._fitted, device), orders, data, as_of=as_of) as scored:
            return scored.alive_over_time(customer_id)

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
        """Forecast from `cutoff` and compare with what came up to `end`: errors, totals, gains, and a `verdict`.

        Args:
            orders: The order log: a DataFrame, an Arrow table, a path, or a list of them.
            cutoff: The last day that the model may see. What follows it is the holdout.
            end: The holdout's last day. By default it is the log's last.
            calendar: A newer table of events, for a model that was trained with one.
            device: Where this call computes. By default it is the model's own device.
            **data: Settings for reading the log, such as `date_order="dmy"`.

        Example:
            >>> model.evaluate(orders, "2024-06-30")["verdict"]
        """
        with open_scored(on_device(self._fitted, device), orders, data, calendar, cutoff=cutoff, end=end) as scored:
            return scored.evaluate()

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
        """Write the report as one self-contained page.

        Args:
            orders: The order log: a DataFrame, an Arrow table, a path, or a list of them.
            path: The HTML file to write.
            cutoff: The last day that the model may see. What follows it is the holdout.
            end: The holdout's last day. By default it is the log's last.
            horizon: How far ahead to look. By default as set in training, or else the holdout's length, or a year.
            calendar: A newer table of events, for a model that was trained with one.
            device: Where this call computes. By default it is the model's own device.
            **data: Settings for reading the log, such as `date_order="dmy"`.

        Example:
            >>> model.report(orders, "report.html", cutoff="2024-06-30")
        """
        with open_scored(on_device(self._fitted, device), orders, data, calendar, cutoff=cutoff, end=end) as scored:
            scored.report(path, horizon)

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

        Args:
            orders: The order log: a DataFrame, an Arrow table, a path, or a list of them.
            cutoff: The last day that the model may see. What follows it is the holdout.
            end: The holdout's last day. By default it is the log's last.
            horizon: How far ahead to look. By default as set in training, or else the holdout's length, or a year.
            calendar: A newer table of events, for a model that was trained with one.
            device: Where this call computes. By default it is the model's own device.
            **data: Settings for reading the log, such as `date_order="dmy"`.

        Example:
            >>> model.figures(orders)["tracking"].savefig("tracking.png")
        """
        with warnings.catch_warnings():
            from wtyd.report import Figures
        with open_scored(on_device(self._fitted, device), orders, data, calendar, cutoff=cutoff, end=end) as scored:
            return Figures(scored.summarize(horizon))


def _require_whole(name: str, number: object, least: int) -> None:
    if isinstance(number, bool) or not isinstance(number, numbers.Integral) or number < least:
        raise WtydError(f"{name}={number} must be a whole number of at least {least}.")
