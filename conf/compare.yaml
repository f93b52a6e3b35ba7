# Train every learner on the same snapshots, and write the error table, learning curves and report.html.
# Without data.n_train, the first half of the labelled snapshots trains.
#
#   koopnet compare data.path=RUN output=DIR
#   koopnet compare data.path=benchmark   # fixed splits by material; network takes part too
#   koopnet compare data.path=h2o-kcp '~models.mlp' models.ridge.regularization=cv
defaults:
  - common
  - data: default
  - descriptor: default
  - model@models.oneshot: oneshot
  - model@models.average: average
  - model@models.self_hartree: self_hartree
  - model@models.ridge: ridge
  - model@models.kernel_ridge: kernel_ridge
  - model@models.mlp: mlp
  - model@models.bayesian: bayesian
  - model@models.gaussian_process: gaussian_process
  - model@models.network: network
  - _self_
  - experiment: null

sizes: null     # the training sizes of the learning curves, such as [1,3,10]
enough_meV: 10  # the report says how many snapshots bring the eigenvalue error below this
models:
  ridge:
    groups: [power_spectrum]  # the features that it sees: these make it the paper's recipe
