_target_: dopd_torch.LocalDOPD
name: local
