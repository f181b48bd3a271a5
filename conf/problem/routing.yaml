# @package _global_
# Global, so that it can choose the paper's algorithm as its default.
defaults:
  - override /algorithm: dopd

problem:
  _target_: dopd_torch.problems.routing.Routing
  name: routing
  links: null
  sinks: null
  r_min: 0.001
  form: ${if_among:${oc.select:algorithm.name,null},[adaptive,tracking],direct,paper}
  replay: false
  directed: false
  backfill: false
