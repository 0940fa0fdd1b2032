"""Databases, through ADBC. They give and take Arrow batches, and know nothing of orders or of models."""
