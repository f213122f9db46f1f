"""Powers, interpolation and Laplace inversion."""
