# @package _global_
# The paper's second sweep: the same layouts of 10 sources, connected over longer and longer windows.
N: 10
runs: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      Q: 1,5,10
