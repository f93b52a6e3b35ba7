# @package _global_
# train: ridge and the Bayesian learner on one to five snapshots.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: ridge,bayesian
      data.n_train: 1,2,3,5
