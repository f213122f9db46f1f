"""All that solvers know of queues: the level recursion, fleets, depths and starts."""
