# Every α of a koopmans or kcw.x run, with levels, gaps and error bars, from whatever labels it has.
# If tolerance_meV takes more, OUTPUT/labels has the inputs. Run them, and repeat the command.
#
#   koopnet screen data.path=RUN output=DIR
#   koopnet screen data.path=RUN output=DIR tolerance_meV=5
defaults:
  - common
  - data: default
  - descriptor: screen
  - model: gaussian_process
  - _self_
  - experiment: null

data:
  path: ???
tolerance_meV: 10  # the mean eigenvalue error to reach
checkpoint: null   # a trained model, or pretrained, in place of model and descriptor
