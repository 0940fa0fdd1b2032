_target_: wtyd.model.MonotoneLifetime
name: monotone
hidden: [32, 32]
