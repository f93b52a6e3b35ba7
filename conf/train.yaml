# Fit a learner, and write model.safetensors, metrics.json and TensorBoard logs.
# Without data.n_train it trains on every labelled snapshot.
#
#   koopnet train data.path=RUN data.n_train=3 output=DIR
#   koopnet train data.path=RUN model=ridge descriptor=power_spectrum      # the paper's recipe
#   koopnet train -m model=ridge,kernel_ridge,mlp descriptor.l_max=2,4,6   # a sweep
#   koopnet train experiment=learners                                      # a ready-made one
defaults:
  - common
  - data: default
  - descriptor: default
  - model: bayesian
  - _self_
  - experiment: null
