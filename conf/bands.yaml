# From a crystal structure to its KI band structure, with the built-in engine.
# Run the same command again to resume.
#
#   koopnet bands structure=Si.cif output=DIR
#   koopnet bands structure=POSCAR 'supercell=[4,4,2]' engine.functional=pbesol output=DIR
defaults:
  - common
  - engine: pyscf
  - descriptor: default
  - model: relaxation
  - _self_
  - experiment: null

structure: ???     # a CIF, a POSCAR, a pw.x input, or any other file with one cell of the crystal
supercell: null    # the repeats of the primitive cell, and the k-points: 4 or [4,4,2]; null chooses
symprec: 0.005     # how far an atom may be from its symmetric place, in Å
split_eV: auto     # valence bands further apart get Wannier functions of their own; auto or null mixes all
spin_orbit: auto   # true or false; auto turns it on if an element can move the gap by 20 meV
tolerance_meV: null  # predict α where that leaves no more error in the gap and the mean level;
                   # null is 5 with a model of your choice, or in a closed shell with over 16
                   # inequivalent orbitals, and otherwise 0
checkpoint: null   # a trained model, or pretrained, in place of model and descriptor
frames: null       # which one, such as -1, if the file holds several
elements: null     # of numeric types, as [O,H], or of atom names, as '{CA: C}'
length_unit: null  # angstrom, bohr or nm, if the file's numbers are not in its usual unit
