# The pretrained model, refined by whatever labels there are. It brings its own descriptor.
_target_: koopnet.models.Pretrained
checkpoint: pretrained  # or one that model=network made
