# A Gaussian process that learns from a few orbitals of one crystal. It brings its own descriptor.
_target_: koopnet.models.RelaxationProcess
