_target_: dopd_torch.DOPP
name: dopp
weights: push_sum
