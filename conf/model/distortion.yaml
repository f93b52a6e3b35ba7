# Learns how α changes from that of the perfect crystal in thermal. It brings its own descriptor.
_target_: koopnet.models.DistortionRegression
