"""The command line: configs, the round loop, logs and checkpoints."""
