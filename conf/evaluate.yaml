# Measure a model's errors and error bars on labelled snapshots that it has not seen.
# Writes metrics.json and report.html.
#
#   koopnet evaluate checkpoint=DIR/model.safetensors data.path=RUN output=DIR2
defaults:
  - common
  - data: default
  - _self_
  - experiment: null

checkpoint: ???  # a model.safetensors from train or run, or pretrained
