format_version: 2
config:
  problem:
    _target_: dopd_torch.problems.mesh.MeshRouting
    name: mesh
    links: etx.json
    sinks:
    - gw
    r_min: null
    replay: false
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
  links: 98bf2bb8f986bca6190ce9f1d230fb40e9d61978547786019d84bed022c6f532
