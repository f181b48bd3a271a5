_target_: dopd_torch.problems.dispatch.Dispatch
name: dispatch
case: null
directed: false
shunts: true
trim_limits: true
crashes: null
