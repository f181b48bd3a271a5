format_version: 3
config:
  problem:
    _target_: dopd_torch.problems.dispatch.Dispatch
    name: dispatch
    case: null
    directed: false
    shunts: true
    trim_limits: true
    crashes:
    - - 2
      - 5
      - 20
    loss: 0.3
    delay: 2
  algorithm:
    _target_: dopd_torch.TrackingDOPD
    name: tracking
    weights: push_sum
    gain: null
    noise_filter: null
    patience: null
  N: 3
  T: 10
  Q: 1
  seed: 0
  runs: 1
  compile: false
  hindsight: true
  resume: null
  checkpoint_seconds: 60.0
  peer_timeout: 60.0
sha256: {}
