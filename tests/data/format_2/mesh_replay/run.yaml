format_version: 2
config:
  problem:
    _target_: dopd_torch.problems.mesh.MeshRouting
    name: mesh
    links: links.csv
    sinks:
    - gw
    r_min: null
    replay: true
    window: null
  algorithm:
    _target_: dopd_torch.LocalDOPD
    name: local
  N: null
  T: 10
  Q: 1
  seed: 0
  runs: 1
  compile: false
  hindsight: true
  resume: null
  checkpoint_seconds: 60.0
  peer_timeout: 60.0
sha256:
  links: a73ff521015b946872bd0bc449a9466f78d8c11b54280580b34269b4fa6a731b
