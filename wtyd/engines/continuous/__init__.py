"""The engine for continuous time: adaptive quadrature or variational factors, and simulated paths."""
