"""Maximum likelihood for the population parameters."""
