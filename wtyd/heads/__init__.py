"""Heads correct the engine's forecast. These names are public: configs and saved models refer to them."""

from wtyd.heads.base import Examples, Head, HeadInputs
from wtyd.heads.linear import LinearHead

__all__ = ["Examples", "Head", "HeadInputs", "LinearHead"]
