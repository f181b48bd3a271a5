format_version: 3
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
    foresight: false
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
  links: 692162b83ae0b3296e70cdef29bd6f9c93a526e146ad22a9728795d8e3334147
