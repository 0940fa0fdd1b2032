# How to train an encoder. Add data.path=... to the command, run wandb sweep on this file, then wandb agent.
# The agent runs whichever `python` is on the PATH, so activate WTYD's environment first: source .venv/bin/activate
program: train.py
method: bayes
run_cap: 40
metric:
  name: validation/inference_gap
  goal: minimize
early_terminate:
  type: hyperband
  min_iter: 3 # evaluations, one every log_every steps
  eta: 2
parameters: # no nulls and no nested values: an agent writes those in forms that Hydra cannot read
  optimizer.lr:
    distribution: log_uniform_values
    min: 0.0001
    max: 0.01
  objective.draws:
    values: [4, 16, 36]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - logger=wandb
  - out=runs/${oc.env:WANDB_RUN_ID}
  - experiment=raw_itts
  - encoder=gru
  - ${args_no_hyphens}
