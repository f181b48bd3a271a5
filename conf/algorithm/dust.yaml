_target_: dopd_torch.DUST
name: dust
weights: push_sum
