_target_: wtyd.model.GammaHeterogeneity
name: gamma
