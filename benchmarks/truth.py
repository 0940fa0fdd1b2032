"""Checks against simulated truth that take too long for the tests."""

import argparse
import warnings

import numpy as np
import pandas as pd

import wtyd

SHORT = (
    "additions=none",
    "trainer.max_steps=40",
    "compilation.steps=30",
    "early_stopping.enabled=false",
)  # Newton steps do the rest
CUTOFF = "2021-06-30"
TRUTHS = {
    "renewal": {"weibull": {}, "exponential": {}, "gamma": {}, "lognormal": {}},
    "lifetime": {
        "pareto": {"s_tau": 0.7, "r_tau": 60.0},
        "exponential": {},
        "weibull": {"shape_tau": 1.8},
        "neural": {"slope_tau_0": 0.4, "slope_tau_1": 2.0, "slope_tau_2": 2.0, "slope_tau_3": 0.2},
        "bg": {},
        "mbg": {},
    },
}


def parts(customers: int) -> None:
    """Each fitted part's log density on new customers, less the true part's, with its standard error."""
    for group, truths in TRUTHS.items():
        rows = {}
        for truth, parameters in truths.items():
            seen, new = (
                wtyd.simulate(customers, f"{group}={truth}", length="3y", seed=seed, parameters=parameters)
                for seed in (0, 1)
            )
            density = {
                name: wtyd.fit(seen, *SHORT, "parameter_intervals.method=none", f"{group}={name}")
                .predict(new)
                .log_likelihood
                for name in truths
            }
            gains = {name: values - density[truth] for name, values in density.items()}
            rows[truth] = {name: f"{gain.mean():+.3f} ± {gain.sem():.3f}" for name, gain in gains.items()}
        print(f"{group}: truth by row, fit by column", pd.DataFrame(rows).T.to_string(), sep="\n", flush=True)


def coverage(customers: int, datasets: int) -> None:
    """How often the 90% intervals hold, each from its own fit."""
    results = []
    for seed in range(datasets):
        orders = wtyd.simulate(customers, length="3.5y", seed=seed)
        results.append(wtyd.fit(orders, *SHORT, cutoff=CUTOFF).evaluate(orders, CUTOFF))
    table = pd.DataFrame(results)
    held = table.actual.between(table.predicted_low, table.predicted_high).sum()
    print(f"The total's interval held in {held} of {datasets}; customers' own for {table.coverage.mean():.1%}.")


def effects(customers: int, datasets: int) -> None:
    """Errors of log-linear effects in standard errors, for a real covariate and a useless one."""
    truth, errors = {("channel", "purchase rate"): 1.5, ("channel", "lifetime"): 0.5}, []
    for seed in range(datasets):
        web = wtyd.simulate(customers * 2 // 3, length="3y", seed=2 * seed).assign(channel="web")
        app = wtyd.simulate(
            customers // 3, length="3y", seed=2 * seed + 1, parameters={"r_lambda": 190 / 1.5, "r_tau": 65}
        )
        orders = pd.concat([web, app.assign(channel="app", customer_id=-app.customer_id)])
        orders["noise"] = np.random.default_rng(seed).normal(size=2 * customers)[orders.customer_id]
        for effect in wtyd.fit(orders, *SHORT, covariates=["channel", "noise"]).effects().itertuples():
            errors.append(
                np.log(effect.factor / truth.get((effect.covariate, effect.on), 1)) / effect.log_standard_error
            )
    one, two = (np.mean(np.abs(errors) < limit) for limit in (1, 1.96))
    print(f"Of {len(errors)} effects, {one:.0%} are within one standard error and {two:.0%} within 1.96.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=("parts", "coverage", "effects"))
    parser.add_argument("--customers", type=int, default=2000)
    parser.add_argument("--datasets", type=int, default=40)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wtyd.WtydWarning)
    if arguments.check == "parts":
        parts(arguments.customers)
    else:
        {"coverage": coverage, "effects": effects}[arguments.check](arguments.customers, arguments.datasets)
