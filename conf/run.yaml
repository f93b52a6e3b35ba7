# From a trajectory to Koopmans eigenvalues with the built-in engine: label a few snapshots,
# train, and predict the rest. Run the same command again to resume.
#
#   koopnet run trajectory=md.xyz engine.eps_inf=1.78 output=DIR
#   koopnet run trajectory=md.xyz engine.eps_inf=1.78 tolerance_meV=5 output=DIR
#   koopnet run trajectory=molecules.xyz n_labelled=all output=DIR
defaults:
  - common
  - engine: pyscf
  - descriptor: default
  - model: bayesian
  - _self_
  - experiment: null

trajectory: ???      # any file that ASE reads
n_labelled: 3        # how many snapshots get ab initio α, or all
tolerance_meV: null  # instead, label single orbitals until each snapshot's expected error is this low
