# Predict α, eigenvalues, band edges and gaps, with error bars.
# Writes alpha files for kcp.x, alphas.csv, eigenvalues.csv, snapshots.csv and report.html.
#
#   koopnet predict checkpoint=DIR/model.safetensors data.path=RUN output=DIR3
defaults:
  - common
  - data: default
  - _self_
  - experiment: null

checkpoint: ???     # a model.safetensors from train or run, or pretrained
keep_labels: false  # use the ab initio α wherever the data has one
