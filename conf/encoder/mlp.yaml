_target_: wtyd.inference.MlpEncoder
name: mlp
hidden: [64, 64]
powers: 25
inputs: engineered # or paper, or raw
