_target_: wtyd.inference.TransformerEncoder
name: transformer
hidden: [64, 64]
width: 16
heads: 2
inputs: engineered # or paper, or raw
