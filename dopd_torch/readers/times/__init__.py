"""Dates, clock times and zones, a column at a time."""
