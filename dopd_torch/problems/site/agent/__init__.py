"""What one charger knows and does: its rewards, its plans, and the power that it sets."""
