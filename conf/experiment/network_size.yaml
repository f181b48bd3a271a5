# @package _global_
# The paper's first sweep: more and more sources, connected in every round.
runs: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      N: 10,15,20
