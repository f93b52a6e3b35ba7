"""Step 1: the self-consistent ground state, or the reason why there is none."""
