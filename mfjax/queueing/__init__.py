"""What follows from a farm or a cluster: its moves, the chain of one job, the servers down."""
