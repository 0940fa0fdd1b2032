# docs/settings.md explains every key.
defaults:
  - _self_
  - data: orders
  - encoder: mlp
  - renewal: auto
  - additions: default
  - lifetime: pareto
  - heterogeneity: auto
  - head: auto
  - prior: auto
  - trainer: cpu
  - objective: collapsed
  - logger: csv
  - spend: auto
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: runs/${now:%Y-%m-%d_%H-%M-%S_%f} # to the microsecond, so that runs started together get a folder each
seed: 42
horizon: null # the holdout's length, else a year
discount: 0.1 # a year, for clv
margin: 1.0 # the share of revenue that counts as value
unlimited: false # also give the value over an unlimited horizon
interval: 0.9
posterior: exact
report: true

batch_size: 256 # over all devices
workers: 0
log_every: 20
checkpoint_every: 100
initialization: fixed # or moments

optimizer:
  lr: 4e-3
  population_lr: 3e-2
  weight_decay: 1e-4
  clip: 10
  schedule: cosine
  skip_nonfinite: true

compilation:
  enabled: true
  customers: 5000
  steps: 40
  batch_size: 256 # null: all of them
  lr: 3e-3
  max_purchases: 300 # expected, for a simulated customer; a longer history teaches nothing new

early_stopping:
  enabled: true
  fraction: 0.2
  max_customers: 1000
  every: null # steps between evaluations; null is log_every
  patience: null # evaluations without a gain. Null is 1 where Newton steps fit whole periods afresh, and else 3
  # Null is 0 and 0.02 where Newton steps finish the whole fit, and else 300 and 0.
  min_steps: null
  min_delta: null # nats a customer that count as a gain

newton:
  enabled: true
  steps: 60
  customers: null # how many to fit the population on, or all. Null is at most 262,144, sampled further if need be
  correct_rounding: true # accepted for older scripts; whole_periods does its job

parameter_intervals:
  method: information
  refits: 100

cold_start:
  fraction: 0.0
  variants: null

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  job:
    chdir: false
  help:
    template: |
      Fit a model to an order log, score every customer and write a report.

      usage: wtyd train [LOG] [key=value ...]
             wtyd train -m key=a,b ...    (a run for each combination)

      Parts, chosen as group=option:
      $APP_CONFIG_GROUPS
      Settings and their defaults:
      $CONFIG
