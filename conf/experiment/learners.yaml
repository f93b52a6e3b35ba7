# @package _global_
# train: every learner on three snapshots.
data:
  n_train: 3
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: oneshot,average,self_hartree,ridge,kernel_ridge,mlp,bayesian
