_target_: dopd_torch.problems.charging.Charging
name: charging
vehicles: null
feeder_kw: 0.8
directed: false
