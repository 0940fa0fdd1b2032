"""What does each refinement of Algorithm 1, and each encoder, contribute?"""

import copy
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

from wtyd.data.histories import Histories
from wtyd.inference.amortized import AmortizedModel
from wtyd.studies.cells import Cells, Plain
from wtyd.studies.figures import plots
from wtyd.studies.methods import configure
from wtyd.studies.panels import grid_panel
from wtyd.studies.stopwatch import Stopwatch, settled
from wtyd.studies.study import Outcome, Study
from wtyd.training.estimation.continuous import fit_histories

PAPER = {"elbo": "No figures: the refinements are recommended, and the sequence encoders suggested, without a test."}
VARIANTS = {
    "default": [],
    "no_compilation": ["compilation.enabled=false"],
    "no_rao_blackwell": ["objective.rao_blackwell=false"],
    "no_stratification": ["objective.stratified=false"],
    "no_truncation": ["objective.trim=0"],
    "paper_truncation": ["objective.trim=0.01"],
    "gru": ["encoder=gru"],
    "transformer": ["encoder=transformer"],
} | {
    f"raw_{name}": [f"encoder={name}", "encoder.inputs=raw", "objective.guess=false"]
    for name in ("mlp", "gru", "transformer")
}
CLOSE = 0.1  # nats a customer below the default variant's final bound
# `collapsed` always integrates and stratifies, and by default does not truncate.
_ELBO_ONLY = ("no_rao_blackwell", "no_stratification", "no_truncation")
_READINGS, _REPEATS = 20, 32


@dataclass(frozen=True)
class Size:
    customers: int = 1000
    methods: tuple[str, ...] = ("collapsed", "elbo")
    variants: tuple[str, ...] = tuple(VARIANTS)
    steps: int = 600


def run(size: Size, cells: Cells) -> Outcome:
    fits = [
        (method, variant)
        for method in size.methods
        for variant in dict.fromkeys(["default", *size.variants])
        if method == "elbo" or variant not in _ELBO_ONLY
    ]
    plain = ("early_stopping.enabled=false", "newton.enabled=false")  # the gradient steps alone are on trial
    configs = [configure(method, size.steps, *plain, *VARIANTS[variant]) for method, variant in fits]
    results = cells.map(_train, [{"config": config, "customers": size.customers} for config in configs])
    found = dict(zip(fits, results, strict=True))

    ours = dict[str, Plain]()
    for (method, variant), result in found.items():
        last = result["rows"][-1]
        close = settled(result["rows"], "bound", found[method, "default"]["rows"][-1]["bound"] - CLOSE)
        ours.setdefault(method, {})[variant] = {
            "gradient_variance": result["gradient_variance"],
            "steps_to_converge": close["step"] if close else math.nan,
            "gap": result["inference_gap"],
            "effective_sample_size": result["inference"]["effective_sample_size"],
            "log_likelihood": result["log_likelihood"],
            "skipped_steps": result["skipped_steps"],
            "seconds": last["seconds"],
        }
    table = pd.DataFrame({"method": method, "variant": variant} | ours[method][variant] for method, variant in fits)
    return Outcome(table, _draw(found), ours, PAPER)


def _train(config: Plain, customers: int) -> Plain:
    histories, *_ = grid_panel(customers, "weibull", "mixed", "high", dataset=0)
    steps = np.linspace(0, config["trainer"]["max_steps"], _READINGS + 1).round().tolist()
    watch = Stopwatch(lambda network: {"bound": _bound(network, histories)}, steps)
    fitted = fit_histories(config, histories, [watch])
    batch = histories[torch.arange(min(config["batch_size"], customers))]
    return fitted.record.to_plain() | {
        "rows": watch.rows,
        "gradient_variance": _gradient_variance(fitted.renewal_engine.network, batch),
        "log_likelihood": fitted.renewal_engine.network.log_likelihood(histories).mean().item(),
    }


def _bound(network: AmortizedModel, histories: Histories) -> float:
    """From whole noise, since a trimmed estimate is no bound, and the same noise at every reading."""
    objective, generator = copy.copy(network.objective), torch.Generator().manual_seed(0)
    objective.trim, encoded = 0.0, network.encode(histories)
    bounds = [objective.terms(encoded, objective.noise(len(histories), generator)).bound for _ in range(8)]
    return torch.stack(bounds).mean().item()


def _gradient_variance(network: AmortizedModel, batch: Histories) -> float:
    """Over the noise, of a customer's gradient in the encoder's outputs: the same measure for any encoder."""
    objective, generator, encoded = network.objective, torch.Generator().manual_seed(0), network.encode(batch)
    losses = (objective.terms(encoded, objective.noise(len(batch), generator)).loss.sum() for _ in range(_REPEATS))
    gradients = torch.stack([torch.autograd.grad(loss, encoded.code)[0] for loss in losses])
    return gradients.var(0).sum(0).mean().item()


def _draw(found: dict[tuple[str, str], Plain]) -> Figure:
    methods = list(dict.fromkeys(method for method, _ in found))
    figure, axes = plots("The bound's distance from the best exact log-likelihood reached", 1, len(methods), height=4.4)
    top = max(result["log_likelihood"] for result in found.values())
    for (method, variant), result in found.items():
        rows, plot = pd.DataFrame(result["rows"]), axes[0, methods.index(method)]
        plot.plot(
            rows["step"], top - rows["bound"], color=colormaps["tab20"](list(VARIANTS).index(variant)), label=variant
        )
        plot.set(title=method, xlabel="step", ylabel="nats a customer", yscale="log")
        plot.legend(frameon=False, fontsize="small")
    return figure


STUDY = Study(run, Size(), Size(customers=10_000, steps=0))
