# @package _global_
# Additions to the paper's model (docs/model.md). Each takes true, false, or auto to let the log decide.
# Null is auto for the default model, and false for a preset, for objective=elbo and for a named renewal law.
whole_periods: null
lapses: null
schedules: null # null follows heterogeneity
season: null
anniversary: null
dormancy: null
cohorts: null
correction: null
calendar: null # a table of dated promotions, holidays or closures
