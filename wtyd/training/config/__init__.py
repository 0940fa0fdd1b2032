"""From what the user typed to a checked config."""

from wtyd.training.config.composition import compose, flatten

__all__ = ["compose", "flatten"]
