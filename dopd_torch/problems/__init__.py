"""Applications: costs, constraint, set, graphs and hindsight model, one to a module."""
