# Three networks of the class that `encoder` names, with weights of their own.
_target_: wtyd.heads.NeuralHead
name: neural
steps: 200
batch_size: 512
lr: 5e-3
weight_decay: 0.1
every: 20 # steps between validations
patience: 3
examples: 30000
