# @package _global_
# Global, so that it can choose its default algorithm.
defaults:
  - override /algorithm: tracking

problem:
  _target_: dopd_torch.problems.site.Site
  name: site
  sessions: null
  site: null
  limit_kw: null
  start: null
  days: null
  charger_kw: 6.6
  min_kw: 0
  slot_minutes: 15
  energy: delivered
  zone: null
  prices: null
  price_column: null
  rounds_per_slot: null
  legacy: false  # True in run folders from before the agents were the site's list of chargers.
  crashes: null
