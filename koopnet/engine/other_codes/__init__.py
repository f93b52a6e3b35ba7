"""The engine's screening of orbitals that another code made."""
