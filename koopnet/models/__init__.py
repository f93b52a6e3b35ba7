"""Learners, one a file behind one interface, and trained models."""

from koopnet.models.average import Average
from koopnet.models.base import Learner
from koopnet.models.bayesian import BayesianLinear
from koopnet.models.gaussian_process import GaussianProcess
from koopnet.models.groups import FeatureGroups
from koopnet.models.kernel_ridge import KernelRidge
from koopnet.models.mlp import MLP
from koopnet.models.model import Model, load_model, train
from koopnet.models.network import RelaxationNetwork
from koopnet.models.oneshot import OneShot
from koopnet.models.prediction import Prediction
from koopnet.models.pretrained import Pretrained
from koopnet.models.ridge import Ridge
from koopnet.models.scikit_learn import ScikitLearn
from koopnet.models.self_hartree import SelfHartreeLine
from koopnet.models.split import SplitByFilling

__all__ = [
    "MLP",
    "Average",
    "BayesianLinear",
    "FeatureGroups",
    "GaussianProcess",
    "KernelRidge",
    "Learner",
    "Model",
    "OneShot",
    "Prediction",
    "Pretrained",
    "RelaxationNetwork",
    "Ridge",
    "ScikitLearn",
    "SelfHartreeLine",
    "SplitByFilling",
    "load_model",
    "train",
]
