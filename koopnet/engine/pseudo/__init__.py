"""Pseudopotentials, and the free atoms that they make."""
