# The learner behind the pretrained model, trained anew. It needs many materials.
_target_: koopnet.models.RelaxationNetwork
width: 64
repeats: 4  # the ensemble has five times as many networks
epochs: 100
weight_decay: 0.25
seed: ${seed}
