"""Errors, calibration, learning curves and the choice of labels."""

from koopnet.evaluation.curves import learning_curve
from koopnet.evaluation.metrics import evaluate

__all__ = ["evaluate", "learning_curve"]
