# The self-Hartree energy.
_target_: koopnet.descriptors.SelfHartree
