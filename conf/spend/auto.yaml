# The Gamma-Gamma with each customer's first order counted too (docs/value.md).
name: auto
first_order: true
covariates: true
# These two take true, false, or auto for wherever backtests support it.
drift: auto
season: auto
