# The l = 0 coefficients.
_target_: koopnet.descriptors.Monopoles
n_max: 6
r_min: 0.5
r_max: 4.0
length_unit: angstrom
