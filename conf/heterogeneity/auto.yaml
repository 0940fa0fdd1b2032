# The paper's Gamma laws. For the default model, the backtests may add buyers on a schedule.
_target_: wtyd.model.GammaHeterogeneity
name: auto
