"""The ways of fitting that the studies compare."""

from wtyd.studies.cells import Plain
from wtyd.training.config import compose, preflight

PRESETS = {
    "collapsed": "experiment=wtyd",
    "elbo": "objective=elbo",
    "paper": "experiment=paper",
    "pareto_ggg": "experiment=pareto_ggg",
}


def configure(method: str, steps: int, *overrides: str) -> Plain:
    """A method's settings. Any `steps` but zero replaces its number of gradient steps, and scales compilation."""
    config = compose([PRESETS[method], "parameter_intervals.method=none", *overrides])
    if steps:
        config["compilation"]["steps"] = config["compilation"]["steps"] * steps // config["trainer"]["max_steps"]
        config["trainer"]["max_steps"] = steps
    del config["out"]  # it holds the time, and settings must match from run to run
    return preflight.checked(config)


def is_variational(config: Plain) -> bool:
    return config["posterior"] == "variational"
