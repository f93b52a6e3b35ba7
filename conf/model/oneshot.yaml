# Baseline: the first snapshot's α for every snapshot.
_target_: koopnet.models.OneShot
split_by_filling: false  # one copy for occupied orbitals, and one for empty ones
groups: null  # the feature groups to learn from, if not all
