# Baseline: the mean α.
_target_: koopnet.models.Average
split_by_filling: true  # one copy for occupied orbitals, and one for empty ones
groups: null  # the feature groups to learn from, if not all
