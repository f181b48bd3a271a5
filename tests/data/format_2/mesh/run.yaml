format_version: 2
config:
  problem:
    _target_: dopd_torch.problems.mesh.MeshRouting
    name: mesh
    links: null
    sinks: null
    r_min: null
    replay: false
    window: null
  algorithm:
    _target_: dopd_torch.LocalDOPD
    name: local
  N: 4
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
