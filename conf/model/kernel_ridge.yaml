# Kernel ridge regression.
_target_: koopnet.models.KernelRidge
kernel: rbf  # linear, polynomial or rbf
regularization: 1.0e-5
gamma: null  # by default 0.01 over the number of features
degree: 2  # of the polynomial
max_rank: 3000  # beyond this many orbitals, it takes a low-rank form
seed: ${seed}
split_by_filling: false  # one copy for occupied orbitals, and one for empty ones
groups: null  # the feature groups to learn from, if not all
