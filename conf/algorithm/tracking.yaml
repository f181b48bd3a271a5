_target_: dopd_torch.TrackingDOPD
name: tracking
weights: push_sum
