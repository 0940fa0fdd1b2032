"""Scores for a table of frequency and recency, by a Poisson model or by the BG/BB."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from wtyd.data.tables.opportunities import RfmInput, period_edges
from wtyd.data.tables.rfm import PRESETS, Rfm
from wtyd.data.window import Window
from wtyd.durations import YEAR
from wtyd.errors import WtydError
from wtyd.inference.assembly import Config
from wtyd.inference.parallel import World
from wtyd.model.bg_bb import CELLS_AT_ONCE, BgBb
from wtyd.predict import value
from wtyd.predict.fitted import ADDITIONS, Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.remaining import INFINITE, LONGEST
from wtyd.predict.scoring import score
from wtyd.predict.table import COLUMNS, customer_table
from wtyd.predict.timeline import MOST_PERIODS, period_ends

MOST_OPPORTUNITIES = 4000


def require_poisson(config: Config, memoryless: bool, variational: bool) -> None:
    """Frequency, recency and age tell all about a Poisson buyer, and about no other."""
    added = ["calendar"] * (config["calendar"] is not None) + [name for name in ADDITIONS[::-1] if config[name]]
    added += [f"spend.{name}" for name, asked in config["spend"].items() if asked and name != "name"]
    if not memoryless or variational:
        raise WtydError(
            "This model learns from the gaps between purchases, which a table of frequency and recency lacks. "
            f"Give the order log, or use {PRESETS}{' without objective=elbo' * variational}."
        )
    if added:
        raise WtydError(
            f"{added[0]} needs each purchase's date and amount, which a table of frequency and recency lacks. "
            f"Give the order log, or use {PRESETS} without it."
        )


def patterns(rfm: Rfm) -> tuple[np.ndarray, np.ndarray]:
    """For the BG/BB: the distinct (x, t_x, n) as [3, D], and [n] each row's place among them."""
    whole = np.stack([rfm.frequency, rfm.recency, rfm.total_time])
    if (broken := (whole % 1 > 0).any(0) | (whole[0] > whole[1]) | ((whole[0] == 0) != (whole[1] == 0))).any():
        raise WtydError(
            f"BG/BB counts whole periods with at most one purchase each, but {rfm.ids[int(broken.argmax())].as_py()!r} "
            "has a fraction, or a frequency above its recency. Give the order log and data.period instead."
        )
    if whole.max() > MOST_OPPORTUNITIES:
        raise WtydError(f"That is over {MOST_OPPORTUNITIES:,} periods. Choose longer ones, or experiment=bg_nbd.")
    whole = whole.astype(np.int64)
    key = np.ravel_multi_index(whole, whole.max(1) + 1)
    _, example, place = np.unique(key, return_index=True, return_inverse=True)
    return whole[:, example], place


def periods_in(horizon: float, period: float) -> int:
    """The nearest whole number, and at least one."""
    if (periods := max(round(horizon / period), 1)) > MOST_PERIODS:
        raise WtydError(f"That is over {MOST_PERIODS:,} periods. Choose a shorter horizon or longer periods.")
    return periods


def rfm_tables(fitted: Fitted, rfm: Rfm, options: ForecastOptions) -> Iterator[pa.Table]:
    """The customer table, a block at a time, with each row's `weight` if the table has them."""
    for block, table, _ in _scored(fitted, rfm, options):
        yield table if block.weight is None else table.append_column("weight", pa.array(block.weight))


def rfm_forecast(fitted: Fitted, rfm: Rfm, window: Window, options: ForecastOptions, by: str) -> pd.DataFrame:
    """Everyone's purchases and revenue, a row a period. The BG/BB keeps to its own periods."""
    if isinstance(fitted.network, BgBb):
        steps = np.arange(1, periods_in(options.horizon, rfm.unit) + 1)
        ends = period_edges(window, rfm.unit, steps) - window.cutoff
    else:
        ends = period_ends(window, options.horizon, by)
    totals: dict[str, np.ndarray] = {}
    for block, table, counts in _scored(fitted, rfm, replace(options, period_ends=tuple(ends), unlimited=False)):
        weights = {"purchases": block.counts}
        if "expected_spend" in table.column_names:
            weights["revenue"] = block.counts * table["expected_spend"].to_numpy()
        totals = {name: totals.get(name, 0) + weight @ counts for name, weight in weights.items()}
    if by == "total":
        ends, totals = ends[-1:], {name: values.sum(keepdims=True) for name, values in totals.items()}
    return pd.DataFrame({"end": window.dates(window.cutoff + ends), "days": np.diff(ends, prepend=0)} | totals)


def bg_bb_holdout(fitted: Fitted, given: RfmInput) -> dict[str, float]:
    """How the forecast met the whole periods after the cutoff."""
    assert given.held_out is not None
    options = replace(ForecastOptions.of(fitted.config), horizon=given.periods_held_out * given.rfm.unit)
    past, (actual, recency) = given.rfm, given.held_out
    whole = Rfm(past.unit, past.ids, past.frequency + actual, recency, past.total_time + given.periods_held_out)
    rows, later = (pa.concat_tables(rfm_tables(fitted, each, options)).to_pandas() for each in (past, whole))
    error = rows.expected_purchases - actual
    return {
        "mae": error.abs().mean(),
        "rmse": (error**2).mean() ** 0.5,
        "predicted": rows.expected_purchases.sum(),
        "actual": int(actual.sum()),
        "log_predictive": (later.log_likelihood - rows.log_likelihood).mean(),
        "coverage": ((rows.purchases_low <= actual) & (actual <= rows.purchases_high)).mean(),
        "days": options.horizon,
    }


def bg_bb_newcomers(fitted: Fitted, rows: pd.Index, options: ForecastOptions) -> pd.DataFrame:
    """As `Model.predict_new`, for customers whose first period has just ended."""
    zero = np.zeros(len(rows), np.int64)
    rfm = Rfm(fitted.record["time_unit"], pa.array(zero), zero, zero, zero, monetary_value=zero)
    table = pa.concat_tables(rfm_tables(fitted, rfm, options)).to_pandas().set_index(rows)
    return table.filter(regex="^(p_active|expected_|rate|clv)")


def _scored(fitted: Fitted, rfm: Rfm, options: ForecastOptions) -> Iterator[tuple[Rfm, pa.Table, np.ndarray]]:
    """Each block, its table, and its purchases by period if those are asked for."""
    network, discrete = fitted.network, isinstance(fitted.network, BgBb)
    if not discrete:
        require_poisson(fitted.config, network.population.renewal.memoryless, options.variational)
    elif options.variational or options.renewal_theory:
        raise WtydError("BG/BB is exact, and has neither variational factors nor renewal theory. Remove that option.")
    size = CELLS_AT_ONCE // max(periods_in(options.horizon, rfm.unit) if discrete else len(options.period_ends), 1)
    for block in rfm.blocks(size):
        if isinstance(network, BgBb):
            yield block, *_bg_bb_table(fitted, network, block, options)
            continue
        customers = block.customers()
        histories = customers.histories(fitted.coding)
        scores = score(network, histories, options, World(device=str(network.device)))
        table = customer_table(fitted, customers, histories, scores, options)
        yield block, table, scores.get("by_period", torch.zeros(0)).numpy()


def _bg_bb_table(fitted: Fitted, model: BgBb, rfm: Rfm, options: ForecastOptions) -> tuple[pa.Table, np.ndarray]:
    ((x, t_x, n), place), discount = patterns(rfm), math.exp(-math.log1p(options.discount) * rfm.unit / YEAR)
    distinct = model.score(x, t_x, n, periods_in(options.horizon, rfm.unit), discount, options.interval)
    scores = {name: values[place] for name, values in distinct.items()}
    scores["rate"] /= rfm.unit
    shown = (*COLUMNS, "purchases_low", "purchases_high", "p_alive_at_horizon")
    table = {
        "customer_id": rfm.ids,
        "frequency": rfm.frequency,
        "recency": rfm.recency * rfm.unit,
        "total_time": rfm.total_time * rfm.unit,
        **{name: scores[name] for name in shown if name in scores},
        "median_remaining_lifetime": (scores["median_periods"] * rfm.unit).clip(max=LONGEST),
    }
    if (spend := fitted.spend) and rfm.monetary_value is not None:
        purchases, total = rfm.spending()
        level, tensors = spend.expected(purchases, total), {name: torch.tensor(each) for name, each in scores.items()}
        table |= value.value_columns(spend, level, spend.shape(purchases), 0.0, tensors, options)
        if options.unlimited:
            if np.isinf(periods := model.discounted_periods(n, discount)).any():
                raise WtydError(INFINITE)
            table["clv_unlimited"] = options.margin * level * scores["if_all_stayed"] * periods[place]
    return pa.table(table), scores["by_period"]
