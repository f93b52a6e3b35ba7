# The response of a model medium that is built from the occupied densities.
_target_: koopnet.descriptors.MediumFeatures
