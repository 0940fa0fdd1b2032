"""How good are the forecasts after each second of training? (The paper's section 6.4.)"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from wtyd.engines.options import ForecastOptions
from wtyd.inference.amortized import AmortizedModel
from wtyd.predict.customers.scoring import score
from wtyd.predict.fitted import Fitted
from wtyd.studies import panels
from wtyd.studies.cells import Cells, Plain
from wtyd.studies.figures import COLOURS, plots
from wtyd.studies.methods import PRESETS, configure, is_variational
from wtyd.studies.stopwatch import Stopwatch, settled
from wtyd.studies.study import Outcome, Study
from wtyd.training.estimation.continuous import fit_histories

PAPER = {"elbo": "Curves only: it ends about level with Pareto/GGG, typically before that model's MCMC has burned in."}
CLOSE = 0.02  # nats a customer below a fit's own final density


@dataclass(frozen=True)
class Size:
    customers: int = 10_000
    scored: int = 1000  # customers whose holdouts are predicted
    renewals: tuple[str, ...] = tuple(panels.RENEWALS)
    regimes: tuple[str, ...] = ("mixed",)
    churns: tuple[str, ...] = ("high",)
    methods: tuple[str, ...] = ("collapsed", "elbo", "pareto_ggg")
    readings: int = 7
    steps: int = 0


def run(size: Size, cells: Cells) -> Outcome:
    # Early stopping is evaluation too, so it is left off.
    configs = {method: configure(method, size.steps, "early_stopping.enabled=false") for method in size.methods}
    settings = panels.grid_settings(size.renewals, size.regimes, size.churns, datasets=1)
    fits = [(setting, method) for setting in settings for method in size.methods]
    counts = {"customers": size.customers, "scored": size.scored, "readings": size.readings}
    results = cells.map(_trace, [{"config": configs[method], "setting": setting} | counts for setting, method in fits])

    rows, ours = [], dict[str, Plain]()
    for (setting, method), result in zip(fits, results, strict=True):
        name, last = "{renewal}, {regime}, {churn} churn".format(**setting), result["rows"][-1]
        close = settled(result["rows"], "log_predictive", last["log_predictive"] - CLOSE)
        rows += [{"setting": name, "method": method} | row for row in result["rows"]]
        ours.setdefault(name, {})[method] = last | {"seconds_to_settle": close["seconds"] if close else math.nan}
    table = pd.DataFrame(rows)
    return Outcome(table, _draw(table), ours, PAPER)


def _trace(config: Plain, setting: Plain, customers: int, scored: int, readings: int) -> Plain:
    histories, with_holdout, _ = panels.grid_panel(customers, **setting)
    some = torch.arange(min(scored, customers))
    past, whole, options = (
        histories[some],
        with_holdout[some],
        ForecastOptions(panels.HOLDOUT, variational=is_variational(config)),
    )

    def measure(network: AmortizedModel) -> Plain:
        error = score(Fitted(network, config), past, options)["expected_purchases"] - (whole.frequency - past.frequency)
        density = network.log_predictive(past, whole, options.variational)
        return {"log_predictive": density.mean().item(), "mse": error.square().mean().item()}

    steps = config["trainer"]["max_steps"]
    watch = Stopwatch(measure, np.geomspace(steps, max(steps / 100, 1), readings).round().tolist())
    network = fit_histories(config, histories, [watch]).renewal_engine.network
    if config["newton"]["enabled"]:
        watch.read(network, steps)
    return {"rows": watch.rows}


def _draw(table: pd.DataFrame) -> Figure:
    settings = table.groupby("setting", sort=False)
    figure, axes = plots("Holdout forecasts against training time", len(settings), 2, height=3.2)
    for (density, error), (setting, own) in zip(axes, settings, strict=True):
        ends = own.groupby("method").last()
        for method, rows in own.groupby("method", sort=False):
            style = {"color": COLOURS[method], "marker": "o", "markersize": 3, "label": method}
            density.plot(rows["seconds"], rows["log_predictive"] - ends["log_predictive"].max(), **style)
            error.plot(rows["seconds"], rows["mse"] - ends["mse"].min(), **style)
        density.set(title=setting, xlabel="seconds", ylabel="log density less the best final one")
        error.set(title=setting, xlabel="seconds", ylabel="MSE less the best final one")
    axes[0, 1].legend(frameon=False)
    return figure


STUDY = Study(
    run,
    Size(),
    Size(scored=10_000, regimes=panels.REGIMES, churns=tuple(panels.CHURNS), methods=tuple(PRESETS), readings=25),
)
