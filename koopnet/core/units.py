"""Atomic units in koopnet's own, Å and eV (CODATA 2018)."""

BOHR = 0.529177210903
HARTREE = 27.211386245988
