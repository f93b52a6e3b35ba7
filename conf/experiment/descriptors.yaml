# @package _global_
# train: what each descriptor is worth alone, and all together.
data:
  n_train: 3
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      descriptor: self_hartree,monopoles,power_spectrum,field,medium,densities
