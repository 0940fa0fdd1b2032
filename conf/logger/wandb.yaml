name: wandb
project: null # WANDB_PROJECT or `wandb init`'s, else wtyd
entity: null
group: null
tags: [] # added to WANDB_TAGS
offline: false
