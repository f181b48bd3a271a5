"""Applications, one to a folder: `problem.py` joins its scenario, agent, oracle and report."""
