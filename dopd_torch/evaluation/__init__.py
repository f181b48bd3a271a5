"""Regret, violation, the hindsight optimum and the paper's bounds. No decision depends on these."""
