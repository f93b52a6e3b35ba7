"""Learners behind one interface, and trained models."""

from koopnet.models.base import Learner
from koopnet.models.baselines import Average, OneShot, SelfHartreeLine
from koopnet.models.learners.bayesian import BayesianLinear
from koopnet.models.learners.distortion import DistortionRegression
from koopnet.models.learners.gaussian_process import GaussianProcess
from koopnet.models.learners.groups import FeatureGroups
from koopnet.models.learners.kernel_ridge import KernelRidge
from koopnet.models.learners.mlp import MLP
from koopnet.models.learners.relaxation import RelaxationProcess
from koopnet.models.learners.ridge import Ridge
from koopnet.models.learners.scikit_learn import ScikitLearn
from koopnet.models.learners.split import SplitByFilling
from koopnet.models.model import Model, load_model, train
from koopnet.models.pretrained.learner import Pretrained
from koopnet.models.pretrained.network import RelaxationNetwork
from koopnet.models.uncertainty.prediction import Prediction

__all__ = [
    "MLP",
    "Average",
    "BayesianLinear",
    "DistortionRegression",
    "FeatureGroups",
    "GaussianProcess",
    "KernelRidge",
    "Learner",
    "Model",
    "OneShot",
    "Prediction",
    "Pretrained",
    "RelaxationNetwork",
    "RelaxationProcess",
    "Ridge",
    "ScikitLearn",
    "SelfHartreeLine",
    "SplitByFilling",
    "load_model",
    "train",
]
