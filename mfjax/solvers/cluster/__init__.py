"""Clusters: the queues of the servers that work, averaged over how many do."""
