"""Time series of load, output and prices."""
