format_version: 2
config:
  problem:
    _target_: dopd_torch.problems.site.Site
    name: site
    sessions: null
    limit_kw: null
    start: null
    days: 1
    charger_kw: 6.6
    slot_minutes: 120
    energy: delivered
    zone: null
    prices: null
    price_column: null
    rounds_per_slot: 10
  algorithm:
    _target_: dopd_torch.TrackingDOPD
    name: tracking
    weights: push_sum
    gain: null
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
