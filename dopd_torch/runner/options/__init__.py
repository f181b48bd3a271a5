"""What a run is asked to do: the command line, its schema, and the resolved config."""
