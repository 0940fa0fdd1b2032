# Which encoder learns most from the ITTs alone. Add data.path=... to the command, as for bayes.yaml.
# The agent runs whichever `python` is on the PATH, so activate WTYD's environment first: source .venv/bin/activate
program: train.py
method: grid
metric:
  name: inference_gap
  goal: minimize
parameters:
  encoder:
    values: [mlp, gru, transformer]
  objective:
    values: [collapsed, elbo]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - logger=wandb
  - out=runs/${oc.env:WANDB_RUN_ID}
  - experiment=raw_itts
  - ${args_no_hyphens}
