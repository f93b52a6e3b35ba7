"""Table 1 for the paper's two systems. The first three snapshots train, and seven test."""

import pandas as pd

from experiments.study import BASELINES, OURS, curves, dataset, save, table_1

tables = {}
for name in ("water32", "cssni3-250K"):
    training, test = dataset(name).split(3)
    tables[name] = table_1(curves(BASELINES | OURS, training, test, [1, 3]))
save("paper_size", pd.concat(tables, names=["system"]).reset_index(level=0))
