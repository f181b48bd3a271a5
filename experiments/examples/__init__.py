"""Short programs that use the library. Each also runs as a script."""
