# The engine's uncoupled response.
_target_: koopnet.descriptors.UncoupledResponse
