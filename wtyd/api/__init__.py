"""The Python interface (docs/api.md). Its calls print nothing, leave no files behind and change no global state."""

from wtyd.api.model import Model, fit, load
from wtyd.api.simulation import simulate

__all__ = ["Model", "fit", "load", "simulate"]
