"""Features that the built-in engine computes. They need more than the densities."""
