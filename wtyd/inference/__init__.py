"""Encoders, objectives and posteriors. These names are public: configs and saved models refer to them."""

from wtyd.inference.encoders.base import Encoder, MlpEncoder
from wtyd.inference.encoders.sequence import GruEncoder, TransformerEncoder
from wtyd.inference.objectives.collapsed import Collapsed
from wtyd.inference.objectives.elbo import Elbo

__all__ = ["Collapsed", "Elbo", "Encoder", "GruEncoder", "MlpEncoder", "TransformerEncoder"]
