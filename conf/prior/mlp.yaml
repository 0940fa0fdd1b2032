_target_: wtyd.model.MlpPrior
name: mlp
blocks: [lifetime, rate, regularity]
shapes: false
hidden: 16
penalty: 10.0 # the precision of a normal prior on the weights
