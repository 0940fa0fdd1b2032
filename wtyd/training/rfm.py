"""A whole run on a table of frequency and recency, or of the BG/BB: in one process, with no store and no report."""

import hashlib
import sys
import time
from collections import Counter
from dataclasses import replace
from typing import Any, cast

import numpy as np

from wtyd.data.covariates import Coding
from wtyd.data.export import table_writer
from wtyd.data.sampling import FOLD_CUSTOMERS, FOLD_PURCHASES
from wtyd.data.tables.opportunities import RfmInput, open_rfm
from wtyd.data.tables.rfm import Rfm
from wtyd.durations import to_days
from wtyd.errors import WtydError
from wtyd.inference.assembly import PARTS, Config, build_network
from wtyd.inference.parallel import one_thread
from wtyd.model.bg_bb import LOG_BOUNDS, NAMES, BgBb
from wtyd.model.spend import fit_spend
from wtyd.predict import uncertainty
from wtyd.predict.fitted import ADDITIONS, Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.rfm import bg_bb_holdout, patterns, periods_in, require_poisson, rfm_tables
from wtyd.training import results
from wtyd.training.config import shareable
from wtyd.training.fitting import fit_histories
from wtyd.training.folder import run_folder
from wtyd.training.preflight import log_settings
from wtyd.training.quiet import contained

_TOTALS = {"alive": "p_alive", "active": "p_active", "purchases": "expected_purchases"}


def run_rfm(source: Any, config: Config, out: str | None = None) -> tuple[Fitted, list[str]] | None:
    """The model and the warnings, as `run.fit`, with results in any folder `out`. None leaves a log to `run`."""
    started, settings, discrete = time.time(), log_settings(config), bool(config.get("bg_bb"))
    unit = settings.time_unit_days
    if discrete and settings.period:
        unit = to_days(settings.period, "data.period")
    if discrete and not unit:
        raise WtydError("BG/BB needs the length of a period. Set data.period=1y, or for a table data.time_unit=year.")
    dates = {name: config["data"][name] for name in ("cutoff", "end")}
    if (given := open_rfm(source, settings, unit, discrete, dates)) is None:
        return None
    _check(config, given.rfm, discrete)
    with contained(), one_thread():
        if not out:
            fitted = _fit(given, config, discrete)
        else:
            with run_folder(out, True) as folder:
                print(*given.notes, sep="\n", file=sys.stderr)
                fitted = _fit(given, config, discrete)
                folder.clear_results()
                fitted.save(folder.model)
                summary = _score(fitted, given, folder.path / "customers.parquet")
                results.write_summary(summary | {"timings": {"total": time.time() - started}, "config": config}, folder)
            print(*_headlines(summary), f"The results are in {folder.path}.", sep="\n", flush=True)
            print(*(f"Warning: {each}\n" for each in summary["warnings"]), sep="", end="", file=sys.stderr)
    return fitted, [*given.warnings, *fitted.record["warnings"]]


def _check(config: Config, rfm: Rfm, discrete: bool) -> None:
    if not discrete:
        memoryless = build_network(config, covariates=1).population.renewal.memoryless
        require_poisson(config, memoryless, config["objective"]["name"] == "elbo")
    unoffered = {
        "trainer.strategy": config["trainer"]["strategy"] != "auto",
        "logger=wandb": config["logger"]["name"] == "wandb",
        "cold_start.fraction": config["cold_start"]["fraction"],
    }
    if discrete:
        unoffered |= {name: config[name] is True for name in ADDITIONS[1:]}
        unoffered |= {f"spend.{name}": asked for name, asked in config["spend"].items() if name != "name"}
        unoffered |= {"data.covariates": config["data"]["covariates"], "calendar": config["calendar"] is not None}
    for name in (name for name, asked in unoffered.items() if asked):
        kind = "BG/BB" if discrete else "A fit to a table of frequency and recency"
        raise WtydError(f"{kind} does not offer {name}. Remove that setting, or use another model on the order log.")
    if not rfm.counts @ rfm.frequency:
        raise WtydError("There are no repeat purchases, so there is nothing to learn from. Use a longer log.")


def _fit(given: RfmInput, config: Config, discrete: bool) -> Fitted:
    rfm = given.rfm
    sample = rfm.sample(FOLD_CUSTOMERS, FOLD_PURCHASES)
    if discrete:
        fitted = _fit_bg_bb(rfm)
    else:
        customers = sample.customers()
        covariates = () if config["prior"]["name"] == "global" else log_settings(config).covariates
        coding = Coding.learn(customers.covariate_table(), covariates)
        fitted = replace(fit_histories(config, customers.histories(coding)), coding=coding)
    spend, doubts = (None, []) if rfm.monetary_value is None else fit_spend(*sample.spending())
    record = fitted.record | {"time_unit": rfm.unit, "customers": int(rfm.counts.sum())}
    kept = shareable(config)
    if given.is_table:  # its unit says nothing about how to read a log later on
        kept["data"] |= {"time_unit": None, "period": "1d", "amount_column": None}
    else:
        record["cutoff"] = given.window.cutoff
    return replace(fitted, config=kept, spend=spend, record=record | {"warnings": fitted.record["warnings"] + doubts})


def _fit_bg_bb(rfm: Rfm) -> Fitted:
    model, ((x, t_x, n), place) = BgBb(), patterns(rfm)
    information, converged = model.fit(x, t_x, n, np.bincount(place, rfm.counts))
    errors = np.sqrt(np.diag(uncertainty.covariance_from(information)))
    intervals = {
        name: {
            "estimate": float(np.exp(log)),
            "low": float(np.exp(log - uncertainty.Z95 * error)),
            "high": float(np.exp(log + uncertainty.Z95 * error)),
            "log_standard_error": error,
            "identified": error < uncertainty.IDENTIFIED and LOG_BOUNDS[0] + 1e-6 < log < LOG_BOUNDS[1] - 1e-6,
        }
        for name, log, error in zip(NAMES, model.logs.tolist(), errors.tolist(), strict=True)
    }
    warnings = ["The fit has not converged. Try longer periods, or experiment=bg_nbd."] * (not converged)
    return Fitted(cast(Any, model), {}, record={"converged": converged, "warnings": warnings, "intervals": intervals})


def _score(fitted: Fitted, given: RfmInput, path: Any) -> dict[str, Any]:
    """Write the customers' table, and return those parts of a summary that need no dates."""
    rfm, discrete, totals = given.rfm, isinstance(fitted.network, BgBb), cast(Any, Counter())
    options = ForecastOptions.of(fitted.config, given.periods_held_out * rfm.unit)
    if discrete:
        options = replace(options, horizon=periods_in(options.horizon, rfm.unit) * rfm.unit)
    with table_writer(path) as write:
        for table in rfm_tables(fitted, rfm, options):
            write(table)
            rows = table.to_pandas().rename(columns={column: name for name, column in _TOTALS.items()})
            if "clv" in rows:
                rows["revenue"] = rows.purchases * rows.expected_spend
            summed = rows.filter([*_TOTALS, "revenue", "clv", "clv_unlimited", "log_likelihood"])
            totals.update(summed.mul(rows.get("weight", 1), axis=0).sum().to_dict())
    customers, log_likelihood = int(rfm.counts.sum()), totals.pop("log_likelihood")
    digest = hashlib.sha256(np.stack([rfm.frequency, rfm.recency, rfm.total_time, rfm.counts]).tobytes())
    digest.update(b"" if given.held_out is None else given.held_out.tobytes() + str(given.periods_held_out).encode())
    return {
        "model": {"name": "bg_bb"} if discrete else {part: fitted.config[part].get("name") for part in PARTS},
        "parameters": fitted.parameters,
        "parameter_intervals": fitted.record["intervals"] if discrete else uncertainty.parameter_intervals(fitted),
        "effects": [] if discrete else uncertainty.covariate_effects(fitted),
        "spend": fitted.spend and fitted.spend.summary(),
        "converged": fitted.record["converged"],
        "customers": customers,
        "repeat_customers": int(rfm.counts @ (rfm.frequency > 0)),
        "log_likelihood": log_likelihood / customers,
        "forecast": {name: getattr(options, name) for name in ("horizon", "interval", "discount", "margin")} | totals,
        "holdout": bg_bb_holdout(fitted, given) if given.periods_held_out else None,
        "backtest": None,
        "data": {"fingerprint": digest.hexdigest()[:16], "reading": given.reading},
        "warnings": [*given.warnings, *fitted.record["warnings"]],
    }


def _headlines(summary: Config) -> list[str]:
    forecast, check = summary["forecast"], summary["holdout"]
    revenue = f", for {forecast['revenue']:,.0f} in revenue" if "revenue" in forecast else ""
    lines = [
        f"The parameters are {', '.join(f'{name} {value:.4g}' for name, value in summary['parameters'].items())}.",
        f"About {forecast['alive']:,.0f} of {summary['customers']:,} customers have not left. In the next "
        f"{forecast['horizon']:.0f} days {forecast['active']:,.0f} should make {forecast['purchases']:,.0f} "
        f"purchases{revenue}.",
    ]
    if check:
        lines.append(
            f"Over the {check['days']:.0f} days held out, the model forecast {check['predicted']:,.0f} periods with "
            f"a purchase and {check['actual']:,} came."
        )
    if loose := [name for name, each in summary["parameter_intervals"].items() if not each["identified"]]:
        lines.append(f"The data do not pin down {', '.join(loose)}: quite different values fit about as well.")
    return [*lines, "There is no report or backtest: those need an order log and a model in continuous time."]
