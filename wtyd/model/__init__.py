"""The generative story. These names are public: configs and saved models refer to them."""

from wtyd.model.heterogeneity.distributions import Distribution
from wtyd.model.heterogeneity.laws import GammaHeterogeneity, Heterogeneity, LogNormalHeterogeneity, ScheduleMixture
from wtyd.model.hypernetworks import GlobalPrior, LogLinearPrior, MlpPrior
from wtyd.model.lifetime.base import CountedLifetime, TimedLifetime
from wtyd.model.lifetime.laws import (
    BetaGeometricLifetime,
    ExponentialLifetime,
    ParetoLifetime,
    WeibullLifetime,
)
from wtyd.model.lifetime.neural import MonotoneLifetime, NeuralLifetime
from wtyd.model.parameters import Parameter
from wtyd.model.renewal.base import Renewal
from wtyd.model.renewal.laws import Exponential, Gamma, LogNormal, Weibull

__all__ = [
    "BetaGeometricLifetime",
    "CountedLifetime",
    "Distribution",
    "Exponential",
    "ExponentialLifetime",
    "Gamma",
    "GammaHeterogeneity",
    "GlobalPrior",
    "Heterogeneity",
    "LogLinearPrior",
    "LogNormal",
    "LogNormalHeterogeneity",
    "MlpPrior",
    "MonotoneLifetime",
    "NeuralLifetime",
    "Parameter",
    "ParetoLifetime",
    "Renewal",
    "ScheduleMixture",
    "TimedLifetime",
    "Weibull",
    "WeibullLifetime",
]
