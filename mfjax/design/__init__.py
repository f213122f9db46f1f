"""Choosing parameters: objectives, constraints, whole numbers and trade-off curves."""
