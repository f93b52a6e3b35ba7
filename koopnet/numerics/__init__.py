"""Mathematics that knows no physics: grids, supercells, harmonics and Gaussians."""
