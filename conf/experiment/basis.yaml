# @package _global_
# train: the size of the power spectrum's basis, with the paper's recipe.
defaults:
  - override /model: ridge
  - override /descriptor: power_spectrum
data:
  n_train: 3
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      descriptor.n_max: 2,4,6
      descriptor.l_max: 2,4,6
