"""A perfect crystal: k-points in its primitive cell, in place of Γ in a supercell."""
