# A koopmans run, a koopnet run, folders of cube or XSF files, a features.h5,
# or bundled data: water8 (liquid water) or h2o-kcp (molecules from kcp.x).
path: water8
n_train: null           # train on the first N labelled snapshots, and test on the rest
skip_unfinished: false  # leave out snapshots that are still being computed
