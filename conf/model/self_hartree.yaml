# Baseline: α linear in the self-Hartree energy.
_target_: koopnet.models.SelfHartreeLine
split_by_filling: true  # one copy for occupied orbitals, and one for empty ones
groups: null  # the feature groups to learn from, if not all
