# What the pretrained model takes: three model media, and the unscreened shifts.
_target_: koopnet.descriptors.Polarization
plus:
  shifts:
    _target_: koopnet.descriptors.FrozenShifts
