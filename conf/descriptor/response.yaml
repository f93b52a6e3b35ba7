# The engine's response to the data's own orbitals: α from no label, at one engine snapshot each.
_target_: koopnet.descriptors.EngineResponse
