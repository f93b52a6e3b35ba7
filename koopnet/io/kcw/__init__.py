"""Runs of kcw.x, by ``koopmans`` or by hand. They compute α by perturbation theory (DFPT)."""
