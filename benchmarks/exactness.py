"""A run's answers against brute force: python benchmarks/exactness.py RUN [--random 300] [--hardest 1000].

The hardest are half those with the most purchases, and half the most regular of those whose fate is in doubt. Any
learned correction is left out, since it is no part of the model that the reference sums. Needs Weibull gaps, a Pareto
lifetime and no covariates; for the paper's model in continuous time, see tests/inference/test_posterior.py.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed
from reference import reference_for
from schedule_reference import mixture_answers, schedule_reference_for

import wtyd
from wtyd.data.customers import Customers, read_customers
from wtyd.data.store.file import Store
from wtyd.data.window import Window
from wtyd.engines.options import ForecastOptions
from wtyd.predict.customers.scoring import score


def of_cohort(reference, place: float, population):
    """For a customer who came at this place in the log, from zero to one."""
    factor = ((0.05 + place) / 0.55) ** population.cohorts.values.item()
    return replace(reference, theta=reference.theta | {"r_lambda": reference.theta["r_lambda"] / factor})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--random", type=int, default=300)
    parser.add_argument("--hardest", type=int, default=1000)
    parser.add_argument("--horizon", type=int, default=365, help="days")
    parser.add_argument("--draws", type=int, default=20_000, help="futures that are simulated for each habit")
    arguments = parser.parse_args()
    fitted, table = wtyd.load(arguments.run)._fitted, pd.read_parquet(arguments.run / "customers.parquet")
    population, cutoff, half = fitted.population, fitted.record.cutoff, arguments.hardest // 2
    doubtful = table[table["p_alive"].between(0.02, 0.98)]
    hardest = table.nlargest(half, "frequency").index.union(doubtful.nlargest(half, "regularity").index)
    groups = {"random": table.sample(arguments.random, random_state=0).index, "hardest": hardest}

    chosen, parts, seen = groups["random"].union(hardest), [], 0
    for block in read_customers(Store(arguments.run / "store.parquet"), Window(cutoff, cutoff)):
        parts.append(block[np.isin(seen + np.arange(len(block)), chosen)])
        seen += len(block)
    histories = Customers.concatenate(parts).histories()
    found = score(replace(fitted, head=None), histories, ForecastOptions(arguments.horizon))
    found = pd.DataFrame({name: values.numpy() for name, values in found.items() if values.dim() == 1}, chosen)
    found["p_alive"] = found["p_not_left"]  # the model's own, which counts those in a very long pause

    periods, observed = population.periods, population.observed(histories)
    now, horizon = round(observed.total_time.max().item() / periods.days), periods.within(cutoff, arguments.horizon)
    first = int(periods.index(observed.now[0])) - now
    steady = population.with_structure(population.structure.on_steady_clock())
    clocks = [reference_for(each, first, first + now + horizon + 1) for each in (population, steady)]
    references = [clocks[billed] for billed in population.is_subscriber(observed).tolist()]
    if population.cohorts:
        places = (1 - histories.total_time / population.structure.span).clamp(0, 1).tolist()
        references = [of_cohort(each, place, population) for each, place in zip(references, places, strict=True)]
    gaps = (observed.gaps / periods.days).round().long().split(observed.frequency.tolist())
    born = now - (observed.total_time / periods.days).round().long()
    bought = [torch.cat([start[None], own]).cumsum(0).tolist() for start, own in zip(born, gaps, strict=True)]
    jobs = (
        delayed(own.answers)(each, now, horizon, arguments.draws, size=160)
        for own, each in zip(references, bought, strict=True)
    )
    answers = Parallel(-1)(jobs)
    if population.schedules:
        mixture = (schedule_reference_for(population), population.schedules.values.item())
        dates = [[first + day for day in each] for each in bought]
        answers = Parallel(-1)(
            delayed(mixture_answers)(own, *mixture, each, first + now, horizon)
            for own, each in zip(answers, dates, strict=True)
        )
    exact = pd.DataFrame(answers, chosen).drop(columns="at_least", errors="ignore")
    exact["log_likelihood"] -= observed.frequency.numpy() * np.log(periods.days)

    errors = (found[exact.columns] - exact).abs()
    errors["share_of_tolerance"] = errors["expected_purchases"] / (0.02 + 0.03 * exact["expected_purchases"])
    for name, rows in groups.items():
        total = found["expected_purchases"][rows].sum() / exact["expected_purchases"][rows].sum() - 1
        print(f"{name}: {len(rows)} customers, total {total:+.2%}, unresolved {found['unresolved'][rows].sum()}")
        print(errors.loc[rows].agg(["mean", "max"]).round(4).to_string())


if __name__ == "__main__":
    main()
