# The Gamma-Gamma with each customer's first order counted too (docs/value.md).
name: auto
first_order: true
# Each of these takes true, false, or auto for wherever backtests support it.
covariates: auto
drift: auto
season: auto
