_target_: dopd_torch.TrackingDOPD
name: tracking
weights: push_sum
gain: null  # The problem's own, or else 1.
noise_filter: null  # True, unless the problem steps through time.
patience: null  # Rounds of silence after which a link is written off; 20 if agents crash.
