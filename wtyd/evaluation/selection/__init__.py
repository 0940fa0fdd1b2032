"""Choosing what the model has beyond the paper's, by how it would have done at earlier dates."""
