"""A crystal's phonons: their forces, their displacements and their polar term."""
