_target_: dopd_torch.AdaptiveDOPD
name: adaptive
weights: metropolis
