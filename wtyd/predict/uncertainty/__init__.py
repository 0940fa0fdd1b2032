"""Intervals for the population's parameters and for totals."""
