"""What a run leaves: its folder, checkpoints, curves, TensorBoard events and report."""
