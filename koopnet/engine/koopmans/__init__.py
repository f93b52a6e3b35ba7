"""Steps 3 and 4: each orbital's curvature and α, and the KI Hamiltonian."""
