# What the pretrained model takes: three model media, the unscreened shifts, and any uncoupled response.
_target_: koopnet.descriptors.Polarization
plus:
  shifts:
    _target_: koopnet.descriptors.FrozenShifts
  transitions:
    _target_: koopnet.descriptors.Transitions
