# Ridge regression. With descriptor=power_spectrum it is the paper's recipe.
_target_: koopnet.models.Ridge
regularization: 1.0  # or cv, for 10-fold cross-validation
split_by_filling: false  # one copy for occupied orbitals, and one for empty ones
groups: null  # the feature groups to learn from, if not all
