"""Methods for any model: its equilibrium, gradients, paths, cycles and series in 1/N."""
