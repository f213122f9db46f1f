"""What a system does: its equilibrium, its path in time, and its finite-N behaviour."""
