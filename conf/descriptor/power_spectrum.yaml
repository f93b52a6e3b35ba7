# The paper's power spectrum.
_target_: koopnet.descriptors.PowerSpectrum
n_max: 6
l_max: 6
r_min: 0.5
r_max: 4.0
length_unit: angstrom  # as in the paper's code; its text has bohr
