"""Estimation of the BG/BB, which needs no gradient steps and no sample: its distinct histories are few."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from wtyd.data.base import CustomerBase
from wtyd.inference.mle.surface import covariance_from
from wtyd.model.bg_bb import BgBb
from wtyd.predict.fitted import Fitted


def estimate_bg_bb(fitted: Fitted, base: CustomerBase) -> Fitted:
    model = copy.deepcopy(fitted.network)
    assert isinstance(model, BgBb)
    tallies = [
        pd.Series(block.headcounts).groupby(list(model.counts(block.histories()))).sum() for block in base.blocks()
    ]
    customers = pd.concat(tallies).groupby(level=[0, 1, 2]).sum()
    x, t_x, n = np.array(customers.index.tolist()).T
    information, converged = model.fit(x, t_x, n, customers.to_numpy(float))

    warnings = list(fitted.record.warnings)
    if not converged:
        warnings.insert(0, "The fit has not converged. Try longer periods, or experiment=bg_nbd.")
    return replace(fitted, network=model).with_record(
        converged=converged,
        warnings=warnings,
        fitted_customers=int(customers.sum()),
        covariance=covariance_from(information).tolist(),
    )
