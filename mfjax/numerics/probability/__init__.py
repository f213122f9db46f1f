"""Cumulants, confidence intervals and random numbers."""
