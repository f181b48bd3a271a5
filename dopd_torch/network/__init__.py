"""Who hears whom in each round, with what weight, and the layer that does the averaging."""
