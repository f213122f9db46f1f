"""Incident and job logs: which column is which, and their times in seconds."""
