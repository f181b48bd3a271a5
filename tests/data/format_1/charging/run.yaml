format_version: 1
config:
  problem:
    _target_: dopd_torch.problems.charging.Charging
    name: charging
    vehicles: null
    feeder_kw: 0.8
    directed: false
  algorithm:
    _target_: dopd_torch.DUST
    name: dust
    weights: push_sum
  N: 2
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
