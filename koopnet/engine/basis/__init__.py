"""The functions that orbitals are expanded in: Gaussians, as sums of plane waves."""
