"""Errors, calibration, learning curves and the choice of labels."""

from koopnet.evaluation.curves import learning_curve
from koopnet.evaluation.metrics import evaluate
from koopnet.evaluation.selection import rank_orbitals

__all__ = ["evaluate", "learning_curve", "rank_orbitals"]
