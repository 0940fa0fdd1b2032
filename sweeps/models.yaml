# Which model, by the exact density of a holdout after the Newton steps. Add data.path=... and data.cutoff=...
# The agent runs whichever `python` is on the PATH, so activate WTYD's environment first: source .venv/bin/activate
program: train.py
method: grid
metric:
  name: holdout/log_predictive
  goal: maximize
parameters:
  renewal:
    values: [weibull, gamma, lognormal]
  renewal.regularity:
    values: [customer, shared]
  lifetime:
    values: [pareto, weibull, mbg]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - logger=wandb
  - out=runs/${oc.env:WANDB_RUN_ID}
  - experiment=wtyd
  - ${args_no_hyphens}
