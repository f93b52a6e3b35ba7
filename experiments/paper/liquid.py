"""Table 1 and the learning curves on the bundled liquid, with every learner."""

from experiments.study import BASELINES, OURS, curves, dataset, save, table_1
from koopnet import models
from koopnet.report.accuracy import learning_curves

others = {"kernel ridge": models.KernelRidge(), "MLP": models.MLP()}
results = curves(BASELINES | others | OURS, *dataset("water8").split(10), None)
shown = {
    name: results[name]
    for name in ("default", "paper's recipe", "densities only", *others, "self-Hartree", "average")
}
figure = learning_curves(shown, "eigenvalues_meV").figure
figure.set_size_inches(5.6, 4)
save("liquid", table_1(results), figure)
