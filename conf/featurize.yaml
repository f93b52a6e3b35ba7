# Compute descriptors once, into OUTPUT/features.h5, which is itself a valid data.path.
#
#   koopnet featurize data.path=RUN output=DIR
#   koopnet featurize data.path=RUN descriptor=power_spectrum descriptor.l_max=4 cluster=local
defaults:
  - common
  - data: default
  - descriptor: default
  - _self_
  - experiment: null
