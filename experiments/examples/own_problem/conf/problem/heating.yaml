# @package _global_
# Global, so that it can choose its default algorithm.
defaults:
  - override /algorithm: tracking

problem:
  _target_: heating.Heating
  hours: 24
