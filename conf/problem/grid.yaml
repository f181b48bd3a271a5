# @package _global_
# Global, so that it can choose its default algorithm.
defaults:
  - override /algorithm: tracking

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
  angle_limits: true
  trim_limits: true
  crashes: null
