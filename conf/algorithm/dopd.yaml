_target_: dopd_torch.DOPD
name: dopd
weights: uniform
penalty:
  _target_: dopd_torch.SmoothMax
  mu: 0.001
step_size:
  _target_: dopd_torch.PowerStep
  scale: 1.0
  power: 0.5
