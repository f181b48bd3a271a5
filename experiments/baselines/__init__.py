"""Hand-written rivals for the benchmark. They share the problem instance and its random numbers."""
