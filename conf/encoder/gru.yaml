_target_: wtyd.inference.GruEncoder
name: gru
hidden: [64, 64]
width: 16
inputs: engineered # or paper, or raw
