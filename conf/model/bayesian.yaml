# Bayesian linear regression with a learned prior for each feature group.
_target_: koopnet.models.BayesianLinear
snapshot_noise: 0.5  # the error variance common to a snapshot, relative to each orbital's own
widening: 1.0  # a factor on the error bars
split_by_filling: false  # one copy for occupied orbitals, and one for empty ones
groups: null  # the feature groups to learn from, if not all
