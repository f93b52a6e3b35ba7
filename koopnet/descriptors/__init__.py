"""Invariant, differentiable features of orbitals."""

from koopnet.descriptors.base import Batch, Descriptor, Feature
from koopnet.descriptors.composite import Composite
from koopnet.descriptors.electrostatic.field import FieldFeatures
from koopnet.descriptors.electrostatic.medium import MediumFeatures
from koopnet.descriptors.electrostatic.self_hartree import SelfHartree
from koopnet.descriptors.engine.distortion import CrystalDistortion
from koopnet.descriptors.engine.response import EngineResponse
from koopnet.descriptors.engine.shifts import FrozenShifts
from koopnet.descriptors.engine.transitions import Transitions
from koopnet.descriptors.engine.uncoupled import UncoupledResponse
from koopnet.descriptors.polarization.descriptor import Polarization
from koopnet.descriptors.power_spectrum.descriptor import Monopoles, PowerSpectrum
from koopnet.descriptors.spin_density import SpinDensity

__all__ = [
    "Batch",
    "Composite",
    "CrystalDistortion",
    "Descriptor",
    "EngineResponse",
    "Feature",
    "FieldFeatures",
    "FrozenShifts",
    "MediumFeatures",
    "Monopoles",
    "Polarization",
    "PowerSpectrum",
    "SelfHartree",
    "SpinDensity",
    "Transitions",
    "UncoupledResponse",
    "default_descriptor",
    "pretrained_descriptor",
]


def default_descriptor() -> Composite:
    """What ``descriptor=default`` builds. ``featurize`` leaves out what the data lacks."""
    return Composite(
        [PowerSpectrum(), Monopoles(), FieldFeatures(), MediumFeatures(), UncoupledResponse()]
    )


def pretrained_descriptor() -> Composite:
    """What ``descriptor=pretrained`` builds."""
    return Composite([Polarization(), FrozenShifts(), Transitions()])
