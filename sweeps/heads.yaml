# Which encoder forecasts best as the neural head. Add data.path=... and data.cutoff=... to the command.
program: train.py
method: grid
metric:
  name: holdout/deviance
  goal: minimize
parameters:
  encoder:
    values: [mlp, gru, transformer]
  seed:
    values: [0, 1, 2]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - logger=wandb
  - out=runs/${oc.env:WANDB_RUN_ID}
  - experiment=forecast_head
  - ${args_no_hyphens}
