# From a trajectory to Koopmans eigenvalues with the built-in engine. In a large system it labels a
# few snapshots, trains, and predicts the rest. Run the same command again to resume.
#
#   koopnet run trajectory=md.xyz frames=::100 output=DIR
#   koopnet run trajectory=md.lammpstrj 'elements=[O,H]' output=DIR
#   koopnet run trajectory=md.xyz engine.eps_inf=1.78 tolerance_meV=5 output=DIR
#   koopnet run trajectory=molecules.xyz n_labelled=all output=DIR
defaults:
  - common
  - engine: pyscf
  - descriptor: default
  - model: bayesian
  - _self_
  - experiment: null

trajectory: ???      # XYZ, PDB, .gro, a LAMMPS dump, VASP's files, XTC, DCD, or whatever ASE reads
frames: null         # such as ::100, 500:1500:50, -1 or [0,7,42], counted from 0
elements: null       # of numeric types, as [O,H], or of atom names, as '{CA: C}'
length_unit: null    # angstrom, bohr or nm, if the file's numbers are not in its usual unit
cells: null          # a file of cells; CP2K's and cp.x's are found beside the trajectory
topology: null       # a file with the same atoms, for XTC, TRR, DCD and NetCDF
spin_orbit: auto     # true or false; auto turns it on if an element can move the gap by 20 meV
n_labelled: auto     # how many snapshots get ab initio α, or all; 0 with model=pretrained.
                     # auto is 3, or all in a system of up to 100 valence electrons, or 0 with a checkpoint
checkpoint: null     # a trained model, or pretrained, in place of model and descriptor
tolerance_meV: null  # instead, label single orbitals until each snapshot's expected error is this low
