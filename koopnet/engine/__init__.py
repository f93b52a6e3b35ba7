"""A first-principles engine: PySCF for the ground state, torch for the rest. Atomic units."""
