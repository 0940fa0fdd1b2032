"""Backtests: fit the model again to what was known at an earlier date, and forecast up to the cutoff."""
