"""Do covariates help to predict customers whom the fit never saw? Compared with the global prior."""

import copy
from dataclasses import replace
from typing import Any

import torch

from wtyd.data.histories import Histories
from wtyd.data.sampling import TrainingData
from wtyd.engines.choice import renewal_engine_for
from wtyd.engines.renewal.engine import Precision
from wtyd.inference.parallel import ProcessGroup
from wtyd.parts import Config
from wtyd.predict.customers.newcomers import expected_frequency
from wtyd.predict.customers.scoring import log_likelihood
from wtyd.predict.fitted import Fitted
from wtyd.training.estimation.periodic import FINAL_HISTORIES
from wtyd.training.estimation.settings import EstimationSettings

REFIT = Precision(tolerance=0.1, most_histories=FINAL_HISTORIES[1])


def compare_priors(fitted: Fitted, data: TrainingData, processes: ProcessGroup) -> dict[str, Any]:
    """The fitted model, a global refit and each variant's refit, scored on the customers who were withheld."""
    withheld = Histories.concatenate([block.histories(fitted.coding) for block in data.folds.blocks(withheld=True)])
    variants: dict[str, Config] = {"global": {"covariates": []}} | (fitted.config["cold_start"]["variants"] or {})
    models = {name: _restricted(fitted, variant, data.histories, processes) for name, variant in variants.items()}
    models["fitted"] = replace(fitted, head=None)

    likelihoods = {name: log_likelihood(model, withheld, processes) for name, model in models.items()}
    results = {}
    for name, model in models.items():
        gain = likelihoods[name] - likelihoods["global"]
        results[name] = {
            "log_likelihood": likelihoods[name].mean().item(),
            "gain": gain.mean().item(),
            "gain_standard_error": gain.std().item() / len(gain) ** 0.5,
            "frequency_mse": (expected_frequency(model, withheld, processes) - withheld.frequency)
            .square()
            .mean()
            .item(),
        }
    return {"customers": len(withheld), "priors": results}


def _restricted(fitted: Fitted, variant: Config, training: Histories, processes: ProcessGroup) -> Fitted:
    """A copy in which only the variant's covariates act, and only on its blocks, refitted by Newton steps."""
    network = copy.deepcopy(fitted.renewal_engine.network)
    columns = [name in variant.get("covariates", [name]) for name, *_ in fitted.coding.columns]
    blocks = [block in variant.get("blocks", [block]) for block in network.population.blocks]
    allowed = torch.tensor(columns, dtype=torch.bool)[:, None] & torch.tensor(blocks)
    with torch.no_grad():
        for parameter in network.population.prior.parameters():
            parameter.zero_()
    steps = EstimationSettings.of(fitted.config).newton_steps
    fit = renewal_engine_for(network).refit(training, steps, processes, REFIT, allowed=allowed)
    return replace(fitted, network=fit.network, head=None)
