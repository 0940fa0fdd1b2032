"""Special functions, quadrature rules and interpolation tables, with no knowledge of the model."""
