"""The ways to solve a farm that are quicker than the general ones, and their depth."""
