"""The harness behind the command line: configs, the round loop, logs and checkpoints."""
