"""Answers about single customers."""
