"""The one pure round, the checks around it, and the ways to play many."""
