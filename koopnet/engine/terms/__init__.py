"""The operators: the terms of the Kohn-Sham Hamiltonian, and the position."""
