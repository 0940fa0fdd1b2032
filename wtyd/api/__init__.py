"""The Python interface. Its calls print nothing, leave no files behind and change no global state."""

from wtyd.api.fitting import fit, load
from wtyd.api.simulation import simulate
from wtyd.serving.model import Model

__all__ = ["Model", "fit", "load", "simulate"]
