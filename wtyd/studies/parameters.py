"""Are the population parameters recovered, and are their intervals honest? (The paper's section 6.2.)"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from wtyd.inference.parallel import ProcessGroup
from wtyd.predict.uncertainty.parameters import parameter_intervals
from wtyd.studies.cells import Cells, Plain
from wtyd.studies.figures import COLOURS, plots
from wtyd.studies.methods import configure, is_variational
from wtyd.studies.panels import REGIMES, recovery_panel, recovery_truth, seeded
from wtyd.studies.study import Outcome, Study
from wtyd.training.estimation.continuous import estimate_continuous, fit_histories

PAPER = {"elbo": {"elbo": {"error_over_bootstrap": {"least": 0.4, "most": 0.8}, "missed": {"clumpy": ["s_k", "r_k"]}}}}
_SETTINGS = {
    # Newton steps reach the same maximum from anywhere, so hundreds of fits need few gradient steps.
    "collapsed": ["trainer.max_steps=20", "compilation.enabled=false"],
    "elbo": [],
    "paper": ["trainer.max_steps=80000", "objective.draws=10", "objective.max_shape=80"],
}
_KEYS = ["regime", "method", "interval", "parameter"]


@dataclass(frozen=True)
class Size:
    customers: int = 1000
    regimes: tuple[str, ...] = REGIMES
    methods: tuple[str, ...] = ("collapsed", "elbo")
    datasets: int = 40
    refits: int = 100
    # A variational fit costs ten of the others, and its bootstrap starts each refit from nothing.
    variational_datasets: int = 1
    variational_refits: int = 0
    steps: int = 0


def run(size: Size, cells: Cells) -> Outcome:
    labels, work = zip(*_plan(size), strict=True)
    estimates = pd.DataFrame(
        label | {"interval": interval, "parameter": name, "truth": recovery_truth(label["regime"])[name]} | row
        for label, result in zip(labels, cells.map(_estimate, work), strict=True)
        for interval, rows in result.items()
        for name, row in rows.items()
    )
    table = _tabulate(estimates)
    ours = {
        method: {interval: _headlines(rows) for interval, rows in own.groupby("interval", sort=False)}
        for method, own in table.groupby("method", sort=False)
    }
    return Outcome(table, _draw(table), ours, PAPER)


def _plan(size: Size) -> list[tuple[Plain, Plain]]:
    """Each fit's labels, and its arguments."""
    plan = []
    for method in size.methods:
        config = configure(method, size.steps, "early_stopping.enabled=false", *_SETTINGS[method])
        if is_variational(config):
            fits = [(dataset, 0, {"information": 0, "elbo": 0}) for dataset in range(size.variational_datasets)]
            fits += [(0, 1 + refit, {"information": 0}) for refit in range(size.variational_refits)]
        else:
            fits = [(dataset, 0, {"information": 0}) for dataset in range(size.datasets)]
            fits[0][2]["bootstrap"] = size.refits
        for regime in size.regimes:
            for dataset, resample, intervals in fits:
                which = {"regime": regime, "dataset": dataset, "resample": resample}
                cell = {"config": config, "customers": size.customers, "intervals": intervals}
                plan.append((which | {"method": method}, which | cell))
    return plan


def _estimate(config: Plain, customers: int, intervals: Plain, regime: str, dataset: int, resample: int) -> Plain:
    """One fit, with each kind of interval in `intervals`, which gives their numbers of refits."""
    histories = recovery_panel(regime, customers, dataset)
    if resample:
        histories = histories[torch.from_numpy(seeded("resample", resample).integers(customers, size=customers))]
    fitted, results = fit_histories(config, histories), {}
    for method, refits in intervals.items():
        asked = config | {"parameter_intervals": {"method": method, "refits": refits}}
        results[method] = parameter_intervals(
            estimate_continuous(replace(fitted, config=asked), histories, ProcessGroup())
        )
    return results


def _tabulate(estimates: pd.DataFrame) -> pd.DataFrame:
    """The first data set's intervals, their errors over the bootstrap's, and coverage over all data sets."""
    refits, fits = estimates[estimates["resample"] > 0], estimates[estimates["resample"] == 0]
    spread = refits.groupby(["regime", "method", "parameter"], as_index=False)["estimate"].agg(
        low=lambda values: values.quantile(0.025),
        high=lambda values: values.quantile(0.975),
        log_standard_error=lambda values: np.log(values).std(),
    )
    centres = fits.query("dataset == 0 and interval == 'information'").drop(columns=spread.columns[3:])
    fits = pd.concat([fits, centres.merge(spread).assign(interval="bootstrap")], ignore_index=True)

    fits["covers"] = (fits["low"] <= fits["truth"]) & (fits["truth"] <= fits["high"])
    coverage = fits.groupby(_KEYS, as_index=False)["covers"].agg(datasets="size", coverage="mean")
    table = fits[fits["dataset"] == 0].merge(coverage)
    bootstrap = table[table["interval"] == "bootstrap"].set_index(["regime", "method", "parameter"])
    errors = bootstrap["log_standard_error"].to_dict()
    # Without refits of its own, a variational fit is held against the bootstrap of the exact maximum.
    reference = [
        errors.get((regime, method, name), errors.get((regime, "collapsed", name), np.nan))
        for regime, method, name in table[["regime", "method", "parameter"]].to_numpy()
    ]
    table["over_bootstrap"] = table["log_standard_error"] / reference
    figures = ["truth", "estimate", "low", "high", "log_standard_error", "over_bootstrap", "identified", "covers"]
    return table[[*_KEYS, *figures, "datasets", "coverage"]].sort_values(_KEYS[:3], kind="stable")


def _headlines(rows: pd.DataFrame) -> Plain:
    def by_regime(chosen: pd.DataFrame) -> Plain:
        return chosen.groupby("regime")["parameter"].agg(list).to_dict()

    ratios = rows["over_bootstrap"][rows["identified"]]
    return {
        "error_over_bootstrap": {"least": float(ratios.min()), "most": float(ratios.max())},
        "datasets_a_regime": int(rows["datasets"].min()),
        "coverage": float(rows["coverage"].mean()),
        "coverage_by_regime": rows.groupby("regime")["coverage"].mean().to_dict(),
        "least_coverage": float(rows["coverage"].min()),
        "missed": by_regime(rows[~rows["covers"]]),
        "not_identified": by_regime(rows[~rows["identified"]]),
    }


def _draw(table: pd.DataFrame) -> Figure:
    regimes = table.groupby("regime", sort=False)
    figure, axes = plots("Estimates and 95% intervals on one data set", 1, len(regimes), height=5, sharey=True)
    for plot, (regime, own) in zip(axes[0], regimes, strict=True):
        kinds = own.groupby(["method", "interval"], sort=False)
        for i, ((method, interval), rows) in enumerate(kinds):
            rows = rows.set_index("parameter").loc[list(recovery_truth(regime))]
            height, colour = np.arange(len(rows)) + 0.7 * ((i + 0.5) / len(kinds) - 0.5), COLOURS[method]
            dashes = {"information": "solid", "bootstrap": "dashed", "elbo": "dotted"}[interval]
            low, estimate, high = (rows[column] / rows["truth"] for column in ("low", "estimate", "high"))
            plot.hlines(height, low, high, colour, dashes, label=f"{method} fit, {interval} interval")
            plot.plot(estimate, height, "o", color=colour, markersize=3)
        plot.axvline(1, color="black", linewidth=0.6)
        plot.set_xscale("log", base=2)
        plot.set(title=regime, xlabel="estimate / truth", xlim=(0.25, 4), ylim=(len(rows) - 0.5, -0.5))
        plot.xaxis.set_major_formatter("{x:g}")
        plot.set_yticks(range(len(rows)), rows.index)
    figure.legend(*plot.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


STUDY = Study(run, Size(), Size(methods=tuple(_SETTINGS), variational_refits=100))
