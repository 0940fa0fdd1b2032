"""Engines turn a fitted model and some histories into likelihoods, posteriors and forecasts.

There are three, behind the interface in `base`: `continuous`, `periodic` and `bg_bb`. `choice` picks one.
"""
