"""The simulator of a cluster, which follows it job by job."""
