# @package _global_
# Global, so that it can choose the one algorithm that keeps local constraints.
defaults:
  - override /algorithm: local

problem:
  _target_: dopd_torch.problems.mesh.MeshRouting
  name: mesh
  links: null
  sinks: null
  r_min: null
  replay: false
  window: null
  foresight: false
  backfill: false
