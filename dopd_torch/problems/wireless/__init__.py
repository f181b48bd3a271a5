"""What `routing` and `mesh` share: a network, its links' rates, and how it is drawn."""
