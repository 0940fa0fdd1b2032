"""Forecasts by period, for the known customers and for those still to come."""
