_target_: wtyd.heads.LinearHead
name: linear
