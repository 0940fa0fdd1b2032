_target_: wtyd.model.LogNormalHeterogeneity
name: lognormal
