# The electric field of the orbital, weighted by the total density.
_target_: koopnet.descriptors.FieldFeatures
