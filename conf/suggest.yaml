# Rank the orbitals and snapshots whose ab initio α would most reduce the eigenvalue error.
#
#   koopnet suggest checkpoint=DIR/model.safetensors data.path=RUN count=20
defaults:
  - common
  - data: default
  - _self_
  - experiment: null

checkpoint: ???  # a model.safetensors from train or run, or pretrained
count: 20        # how many orbitals to rank
