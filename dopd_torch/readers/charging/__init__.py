"""Charging logs, and lists of vehicles."""
