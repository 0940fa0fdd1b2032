"""Heads correct the engine's forecast. These names are public: configs and saved models refer to them."""

from wtyd.heads.base import Head
from wtyd.heads.examples import Examples, HeadInputs
from wtyd.heads.linear import LinearHead
from wtyd.heads.neural.head import NeuralHead

__all__ = ["Examples", "Head", "HeadInputs", "LinearHead", "NeuralHead"]
