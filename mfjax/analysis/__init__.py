"""Many solves at once: sensitivities, sweeps, and the examples of the paper."""
