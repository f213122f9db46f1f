"""Estimating a cluster from its logs."""
