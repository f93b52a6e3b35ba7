"""How many ab initio values lie inside the 95% intervals, on the three liquids.

Each set of training snapshots is drawn in turn from the first half, and the second half tests.
"""

import pandas as pd

import koopnet
from experiments.study import DEFAULT, FROM_DENSITIES, RECIPE, dataset, save
from koopnet import models
from koopnet.evaluation.metrics import calibration

LEARNERS = {
    "default": DEFAULT,
    "densities only": FROM_DENSITIES,
    "paper's recipe": RECIPE,
    "kernel ridge": models.KernelRidge(),
    "mlp": models.MLP(),
}
liquids = {
    "water8": dataset("water8"),
    "water32": dataset("water32"),
    "h2o-liquid": koopnet.load_dataset("h2o-liquid", koopnet.descriptors.default_descriptor()),
}

rows = []
for size in (1, 3):
    for name, learner in LEARNERS.items():
        found = {}
        for liquid, data in liquids.items():
            pool, test = data.split(half := len(data.snapshots) // 2)
            sets = [{(start + i) % half for i in range(size)} for start in range(0, half, 3)]
            trained = [koopnet.train(pool.select(chosen), learner) for chosen in sets]
            found[liquid] = [p for model in trained for p in model.estimate(test)]
        tables = {
            key: pd.DataFrame(calibration(p)).set_index("nominal") for key, p in found.items()
        }
        for liquid, table in tables.items():
            shares = {"gaps": len(found[liquid]), **table.loc[0.95]}
            rows.append({"n_train": size, "model": name, "liquid": liquid, **shares})
save("calibration", pd.DataFrame(rows))
