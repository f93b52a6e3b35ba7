# An ensemble of small neural networks, with early stopping.
_target_: koopnet.models.MLP
hidden: [32, 32]
members: 5
loss: alpha  # or eigenvalues
learning_rate: 3.0e-3
weight_decay: 1.0
epochs: 500
patience: 50
seed: ${seed}
split_by_filling: false  # one copy for occupied orbitals, and one for empty ones
groups: null  # the feature groups to learn from, if not all
