"""Clusters: the chains of their servers down and of their jobs, retries and cycles."""
