"""The Python interface. Its calls print nothing, leave no files behind and change no global state."""

import copy
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from wtyd.data.calendar import GRACE, Calendar, Date
from wtyd.data.covariates import describe_unseen
from wtyd.data.customers import Customers, read_customers
from wtyd.data.prepare import open_store
from wtyd.data.settings import LogSettings
from wtyd.data.store import Store
from wtyd.durations import Duration, to_days
from wtyd.errors import WtydError, WtydWarning
from wtyd.inference.assembly import build_network
from wtyd.model.shop import RETAIL_SPEND, as_retailer, simulate_orders
from wtyd.predict import newcomers, timeline, uncertainty
from wtyd.predict.cache import ScoreCache
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.scoring import score
from wtyd.predict.table import customer_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from wtyd.evaluation.summary import Evaluation

Orders: TypeAlias = pd.DataFrame | pa.Table | str | os.PathLike[str]


def fit(orders: Orders, *overrides: str, **settings: Any) -> "Model":
    """Fit a model, with the settings of `wtyd train`: as its words, or as keywords.

    >>> fit(orders, "encoder=gru", "data.cutoff=1997-09-30")
    >>> fit(orders, encoder="gru", cutoff="1997-09-30", trainer={"max_steps": 800})
    """
    with warnings.catch_warnings():
        from wtyd.training import preflight
        from wtyd.training.config import compose
        from wtyd.training.fitting import Fitting

        config = preflight.checked(compose(overrides, {"path": None} | settings))
    if config["trainer"]["strategy"] == "ddp":
        raise WtydError("trainer=ddp would run this whole script again on each rank. Use trainer=ddp_spawn.")
    if config["logger"]["name"] == "wandb":
        raise WtydError("wtyd.fit keeps no logs. For logger=wandb use `wtyd train`.")

    with open_store(orders, preflight.log_settings(config)) as store, tempfile.TemporaryDirectory() as folder:
        fitting, path = Fitting.of(store, config), Path(folder, "model.safetensors")
        fitting.run(partial(_hand_back, path))
        fitted = Fitted.load(path, trust=True)
    _warn([*store.warnings, *fitted.record["warnings"]])
    return Model(fitted)


def _hand_back(path: Path, fitted: Fitted, descended: Any, seconds: float) -> None:
    """Through a file, because under `ddp_spawn` the model ends up in another process."""
    if descended.world.rank == 0:
        fitted.save(path)


def load(path: str | os.PathLike[str], *, trust: bool = False) -> "Model":
    """Open a saved model. `trust` allows parts from outside wtyd, whose code is then imported."""
    return Model(Fitted.load(path, trust=trust))


def simulate(
    customers: int,
    *overrides: str,
    length: Duration = "1871d",
    seed: int = 0,
    parameters: Mapping[str, float] | None = None,
    model: "Model | None" = None,
    **settings: Any,
) -> pd.DataFrame:
    """An order log from a fitted `model`, or from a retailer whose parts the settings choose.

    `parameters` are in days, named as in `Model.parameters`.
    """
    orders = simulated_log(customers, overrides, settings, length, seed, parameters or {}, model)
    return orders.to_pandas(date_as_object=False)


def simulated_log(
    customers: int,
    overrides: Iterable[str],
    settings: Mapping[str, Any],
    length: Duration,
    seed: int,
    parameters: Mapping[str, float],
    model: "Model | None",
) -> pa.Table:
    from wtyd.training.config import compose

    if not 1 <= customers <= 10**8 or seed < 0:
        raise WtydError("Simulate 1 to 100,000,000 customers, with a seed of 0 or more.")
    if model and (overrides or settings):
        raise WtydError("A model brings its own parts. Give a model or settings, not both.")
    if model:
        population, spend = copy.deepcopy(model._fitted.network.population), model._fitted.spend
    else:
        network = build_network(compose(list(overrides), settings))
        population, spend = as_retailer(network.population), RETAIL_SPEND
    return simulate_orders(population.assign(parameters), customers, to_days(length, "length"), seed, spend)


class Model:
    """A fitted model, from `fit` or `load`. It holds no customer data, and scores any log at any date.

    Methods that take `orders` also take the `data` settings for reading them, such as `date_order="dmy"`.
    Those given in training apply unless they are replaced.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{name}={value:.4g}' for name, value in self.parameters.items())})"

    @property
    def parameters(self) -> dict[str, float]:
        """The population parameters in days; with covariates, those of the average customer."""
        return self._fitted.network.population.values()

    @property
    def converged(self) -> bool:
        return self._fitted.record["converged"]

    @property
    def spend(self) -> dict[str, float] | None:
        """The Gamma-Gamma `p`, `q` and `gamma`, and the `mean` amount of a new customer; None without amounts."""
        return asdict(self._fitted.spend) if self._fitted.spend else None

    @property
    def cold_start(self) -> pd.DataFrame:
        """A row for each prior, scored on the customers that `cold_start.fraction` held out; else empty."""
        return pd.DataFrame.from_dict(self._fitted.record.get("cold_start", {}).get("priors", {}), orient="index")

    def parameter_intervals(self) -> pd.DataFrame:
        """Each parameter's 95% interval, and whether the data identify it."""
        return pd.DataFrame.from_dict(uncertainty.parameter_intervals(self._fitted), orient="index")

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
        **data: Any,
    ) -> pd.DataFrame:
        """A row for each customer known at `as_of` (the log's last date), looking `horizon` (a year) ahead."""
        options = self._options(horizon, discount, interval, posterior, renewal_theory)
        return pa.concat_tables(list(self._tables(orders, options, as_of, data))).to_pandas()

    def predict_new(
        self, covariates: pd.DataFrame | None = None, horizon: Duration | None = None, *, discount: float | None = None
    ) -> pd.DataFrame:
        """What to expect of customers who make their first purchase today: a row for each of `covariates`."""
        fitted, frame = self._fitted, pd.DataFrame(index=[0]) if covariates is None else covariates
        if not len(frame):
            raise WtydError("The table of covariates is empty. Give a row for each new customer.")
        needed = [each.name for each in fitted.coding.covariates if each.name in frame]
        table = pa.table({name: pa.Array.from_pandas(frame[name]) for name in needed})
        coded = torch.from_numpy(fitted.coding.encode(table, len(frame)))
        _warn(describe_unseen(fitted.coding.unseen(table)))
        scores = newcomers.score_newcomers(fitted.network, coded, self._options(horizon, discount))
        columns = {name: scores[name].numpy() for name in ("p_active", "expected_purchases", "rate", "regularity")}
        if fitted.spend:
            columns["clv"] = fitted.spend.mean * scores["discounted_purchases"].numpy()
        return pd.DataFrame(columns, index=frame.index)

    def forecast(
        self,
        orders: Orders,
        horizon: Duration | None = None,
        as_of: Date | None = None,
        *,
        by: str = "week",
        **data: Any,
    ) -> pd.DataFrame:
        """The whole base's expected purchases and revenue by day, week or month."""
        options = self._options(horizon)
        with self._open(orders, data) as (store, settings):
            blocks = self._customers(store, Calendar.as_of(store, settings, as_of))
            return timeline.forecast_by_period(self._fitted, blocks, options, by)

    def alive_over_time(
        self, orders: Orders, customer_id: object, as_of: Date | None = None, **data: Any
    ) -> pd.DataFrame:
        """One customer's P(alive) from their first purchase to `as_of`, as it would have been judged each day."""
        with self._open(orders, data) as (store, settings):
            for block in read_customers(store, Calendar.as_of(store, settings, as_of)):
                assert block.ids is not None
                chosen = np.asarray(block.ids.cast(pa.string()).to_pandas() == str(customer_id))
                if chosen.any():
                    return timeline.alive_over_time(self._fitted, block[chosen], self._options(None).variational)
        raise WtydError(f"Customer {customer_id} has no purchase in the log by that date. Check the id.")

    def evaluate(self, orders: Orders, cutoff: Date, end: Date | None = None, **data: Any) -> dict[str, Any]:
        """Forecast from `cutoff` and compare with what came up to `end`: errors, totals, density, coverage."""
        summary = self._summarize(orders, cutoff, end, None, data, needs_holdout=True).summary
        counts = {name: summary[name] for name in ("customers", "customers_after_cutoff", "log_likelihood")}
        return summary["holdout"] | counts

    def report(
        self,
        orders: Orders,
        path: str | os.PathLike[str],
        cutoff: Date | None = None,
        end: Date | None = None,
        horizon: Duration | None = None,
        **data: Any,
    ) -> None:
        """Write the report as one self-contained page. With a `cutoff`, what follows it is the holdout."""
        with warnings.catch_warnings():
            from wtyd.report import write_report
        write_report(self._summarize(orders, cutoff, end, horizon, data), Path(path))

    def figures(
        self,
        orders: Orders,
        cutoff: Date | None = None,
        end: Date | None = None,
        horizon: Duration | None = None,
        **data: Any,
    ) -> Mapping[str, "Figure"]:
        """The report's figures by name, each drawn when it is first looked up."""
        with warnings.catch_warnings():
            from wtyd.report import Figures
        return Figures(self._summarize(orders, cutoff, end, horizon, data))

    def _options(
        self,
        horizon: Duration | None,
        discount: float | None = None,
        interval: float | None = None,
        posterior: str | None = None,
        renewal_theory: bool = False,
        holdout: float = 0,
    ) -> ForecastOptions:
        given = {"horizon": horizon, "discount": discount, "interval": interval, "posterior": posterior}
        chosen = self._fitted.config | {name: value for name, value in given.items() if value is not None}
        return replace(ForecastOptions.of(chosen, holdout), renewal_theory=renewal_theory)

    def _tables(
        self, orders: Orders, options: ForecastOptions, as_of: Date | None, data: Mapping[str, Any]
    ) -> Iterator[pa.Table]:
        fitted = self._fitted
        scorer = ScoreCache(partial(score, fitted.network, options=options))
        with self._open(orders, data) as (store, settings):
            for customers in self._customers(store, Calendar.as_of(store, settings, as_of)):
                histories = customers.histories(fitted.coding)
                yield customer_table(fitted, customers, histories, scorer(histories), options)

    def _customers(self, store: Store, calendar: Calendar) -> Iterator[Customers]:
        unseen, known = set(), 0
        for customers in read_customers(store, calendar):
            unseen |= self._fitted.coding.unseen(customers.covariate_table())
            known += len(customers)
            yield customers
        cutoff = calendar.show(calendar.cutoff)
        late = f"{store.customers - known:,} customers first bought after {cutoff}, and are left out."
        stale = f"The log ends on {calendar.show(store.last_time)}, so no one counts as buying from then to {cutoff}."
        is_stale = calendar.cutoff > store.last_time + GRACE
        _warn(describe_unseen(unseen) + [late] * (known < store.customers) + [stale] * is_stale)

    def _summarize(
        self,
        orders: Orders,
        cutoff: Date | None,
        end: Date | None,
        horizon: Duration | None,
        data: Mapping[str, Any],
        needs_holdout: bool = False,
    ) -> "Evaluation":
        with warnings.catch_warnings():
            from wtyd.evaluation.summary import summarize
        with self._open(orders, data) as (store, settings):
            calendar = Calendar.of(store, settings, cutoff, end, names=("cutoff", "end"))
            if needs_holdout and not calendar.holdout:
                raise WtydError(f"Nothing lies between cutoff={cutoff} and the end. Choose an earlier cutoff.")
            options = self._options(horizon, holdout=calendar.holdout)
            evaluation = summarize(self._fitted, store, calendar, options)
        _warn(evaluation.base.summary["warnings"])
        return evaluation

    @contextmanager
    def _open(self, orders: Orders, data: Mapping[str, Any]) -> Iterator[tuple[Store, LogSettings]]:
        trained = self._fitted.config["data"] | {"covariates": [each.name for each in self._fitted.coding.covariates]}
        given = {
            key.removeprefix("data."): value for key, value in {**data.get("data", {}), **data}.items() if key != "data"
        }
        settings = LogSettings.from_config(trained, given)
        with open_store(orders, settings) as store:
            _warn(store.warnings)
            yield store, settings


def _warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, WtydWarning, stacklevel=3)
