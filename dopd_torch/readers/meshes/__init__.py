"""Measured wireless links, and the maps of mesh networks."""
