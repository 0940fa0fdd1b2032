# @package _global_
# The paper's donor study: which covariates help to predict donors who were held out whole?
defaults:
  - override /data: fec
  - override /prior: loglinear
  - override /renewal: weibull
  - override /spend: gamma_gamma

data:
  covariates: [state, party, first_amount]
prior:
  shapes: true
cold_start:
  fraction: 0.2
  variants:
    state: {covariates: [state]}
    party: {covariates: [party]}
    first_gift: {covariates: [first_amount]}
    combined: {covariates: [party, first_amount]}
    global_churn: {covariates: [party, first_amount], blocks: [rate, regularity]}
    global_frequency: {covariates: [party, first_amount], blocks: [lifetime, regularity]}
