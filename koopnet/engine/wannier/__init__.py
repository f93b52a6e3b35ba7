"""Step 2: localized orbitals, which in a crystal are Wannier functions."""
