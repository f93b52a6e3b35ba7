# A Gaussian process on top of the engine's estimate (descriptor=screen). It works from no label.
_target_: koopnet.models.GaussianProcess
split_by_filling: false
groups: null
