# From a crystal structure to its gap and spectral function at some temperatures, with the built-in
# engine. Run the same command again to resume, or to add temperatures, pairs or frames.
#
#   koopnet thermal structure=C.cif 'temperatures=[0,300,600]' output=DIR
#   koopnet thermal structure=Si.cif phonons=phonopy_params.yaml output=DIR
#   koopnet thermal structure=Si.cif +calculator._target_=my_module.MyCalculator output=DIR
#   koopnet thermal structure=CsSnI3.cif trajectory=md.xyz frames=::500 output=DIR
defaults:
  - common
  - engine: pyscf
  - descriptor: default
  - model: distortion
  - _self_
  - experiment: null

structure: ???           # a file with one cell of the perfect crystal, as for bands
temperatures: null       # in K; null is [0,300], or none for a trajectory
lattice_constants: null  # for each temperature, a or [a,b,c] of the conventional cell in Å
supercell: null          # of the snapshots: 4, [4,4,2], or three such rows; null has 48 atoms or more
tolerance_meV: 10        # the error in each shift at which no more pairs of snapshots are added
max_pairs: 4             # at one temperature
checkpoint: null         # a trained model, or pretrained, in place of model and descriptor
phonons: null            # phonopy_params.yaml, or another such file, in place of the engine's phonons
calculator: {}           # or any ASE calculator's _target_ and arguments, for its forces
trajectory: null         # your own snapshots, from MD or SSCHA; one for each temperature as [a,b]
frames: null             # of a trajectory, such as ::100 or [0,7,42], counted from 0
elements: null           # of its numeric types, as [Cs,Sn,I], or of its atom names, as '{CA: C}'
length_unit: null        # angstrom, bohr or nm, if its numbers are not in its usual unit
cells: null              # a file of its cells; CP2K's and cp.x's are found beside it
topology: null           # a file with the same atoms, for XTC, TRR, DCD and NetCDF
static_supercell: null   # the k-points of the perfect crystal, as supercell is for bands
symprec: 0.005           # how far an atom may be from its symmetric place, in Å
spin_orbit: auto         # true or false; auto turns it on if an element can move the gap by 20 meV
