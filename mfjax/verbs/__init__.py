"""The functions that users call, each of which chooses a solver for its model."""
