"""Which customers are still active, how regularly they buy, and what they will buy next."""

import importlib
import warnings
from typing import TYPE_CHECKING, Any

from wtyd.errors import WtydError, WtydWarning

if TYPE_CHECKING:
    from wtyd.api import Model, fit, load, simulate
    from wtyd.data.datamodule import HistoryDataModule
    from wtyd.data.histories import Histories
    from wtyd.model.correspondence import gamma_to_weibull, weibull_to_gamma
    from wtyd.training.module import AmortizedInference

_HOMES = dict.fromkeys(("Model", "fit", "load", "simulate"), "wtyd.api")
_HOMES |= dict.fromkeys(("gamma_to_weibull", "weibull_to_gamma"), "wtyd.model.correspondence")
_HOMES |= {
    "AmortizedInference": "wtyd.training.module",
    "Histories": "wtyd.data.histories",
    "HistoryDataModule": "wtyd.data.datamodule",
}
__all__ = [
    "AmortizedInference",
    "Histories",
    "HistoryDataModule",
    "Model",
    "WtydError",
    "WtydWarning",
    "fit",
    "gamma_to_weibull",
    "load",
    "simulate",
    "weibull_to_gamma",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `wtyd --help` does not wait for torch."""
    if name not in _HOMES:
        raise AttributeError(f"module 'wtyd' has no attribute {name!r}")
    with warnings.catch_warnings():  # some dependencies add filters as they load
        return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
