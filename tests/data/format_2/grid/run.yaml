format_version: 2
config:
  problem:
    _target_: dopd_torch.problems.grid.Grid
    name: grid
    case: null
    load: null
    load_column: null
    available: null
    start: null
    days: null
    zone: null
    rounds_per_step: 300
    all_lines: false
    directed: false
  algorithm:
    _target_: dopd_torch.TrackingDOPD
    name: tracking
    weights: push_sum
    gain: null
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
