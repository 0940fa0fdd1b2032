"""Bounds on the log-likelihood that the gradient steps climb."""
