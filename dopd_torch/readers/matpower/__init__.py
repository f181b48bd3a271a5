"""MATPOWER cases, read without running them."""
