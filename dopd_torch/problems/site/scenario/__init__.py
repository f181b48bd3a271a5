"""What happens at the site, future included: its stays, its chargers, its clock and prices."""
