"""Linear algebra that runs on any device, and never raises."""
