"""Holdouts, backtests and a run's summary."""
