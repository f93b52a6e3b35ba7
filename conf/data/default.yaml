# A koopmans run, a koopnet run, folders of cube or XSF files, a features.h5,
# or bundled data: water8, h2o-kcp, h2o-liquid, benchmark. Several go in a list: [RUN1,RUN2].
path: water8
n_train: null           # train on the first N labelled snapshots, and test on the rest; 0 takes no label
test: null              # instead, test on all snapshots of these materials, as [H2O,NaCl]
trust: null             # labels to keep though they are suspect: all, or as [SNAPSHOT:ORBITAL]
skip_unfinished: false  # leave out snapshots that are still being computed
