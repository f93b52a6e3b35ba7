"""What a user asks of a thermal calculation, checked before any of it is computed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ase import Atoms

from koopnet.numerics.supercell import given_tiling
from koopnet.runtime.errors import KoopnetError, check_number

_DEFAULT_KELVIN = 0.0, 300.0
_HARMONIC = "phonons", "calculator", "lattice_constants"


@dataclass(frozen=True, kw_only=True)
class Request:
    """:func:`calculate_thermal` explains these.

    Attributes:
        trajectories: Each one's frames, by the name that messages give it.
    """

    temperatures: Any = None
    trajectories: Mapping[str, Sequence[Atoms]] = field(default_factory=dict)
    supercell: Any = None
    phonons: Any = None
    calculator: Any = None
    lattice_constants: Any = None
    tolerance_meV: float = 10.0
    max_pairs: int = 4
    seed: int = 0

    def __post_init__(self) -> None:
        check_number("tolerance_meV", self.tolerance_meV, 0.1, 1e4)
        check_number("max_pairs", self.max_pairs, 1, 1000, whole=True)
        check_number("seed", self.seed, 0, whole=True)
        given = [name for name in _HARMONIC if getattr(self, name) is not None]
        if self.trajectories and given:
            raise KoopnetError(f"{given[0]} cannot go with trajectory, which has its own snapshots")
        if given[:2] == ["phonons", "calculator"]:
            raise KoopnetError("give either phonons or a calculator")
        if self.calculator is not None and not hasattr(self.calculator, "get_forces"):
            raise KoopnetError(f"calculator is a {type(self.calculator).__name__}, not ASE's")
        if self.trajectories and len(self.kelvin) != len(self.trajectories):
            raise KoopnetError(
                "each of the temperatures needs one trajectory of its own, as in "
                "'temperatures=[250,450]' 'trajectory=[cold.xyz,hot.xyz]'"
            )
        if len(self.constants) != len(self.kelvin):
            raise KoopnetError("lattice_constants needs one entry for each of the temperatures")
        if self.supercell is not None:
            given_tiling(self.supercell)

    @property
    def kelvin(self) -> Sequence[Any]:
        """The temperatures. A single trajectory need not have one."""
        if self.temperatures is None:
            return [None] if self.trajectories else _DEFAULT_KELVIN
        for value in (values := listed(self.temperatures)):
            check_number("temperatures", value, 0, 5000)
        if not values or len({f"{value:g}" for value in values}) < len(values):
            raise KoopnetError(f"temperatures={self.temperatures} must hold one or more, each once")
        return [abs(float(value)) for value in values]

    @property
    def constants(self) -> Sequence[list[float] | None]:
        """The lattice constants that were given for each temperature."""
        if self.lattice_constants is None:
            return [None] * len(self.kelvin)
        entries = [listed(entry) for entry in listed(self.lattice_constants)]
        for entry in entries:
            if len(entry) not in (1, 3):
                raise KoopnetError(f"lattice_constants has {entry}. Give a alone, or [a,b,c].")
            for value in entry:
                check_number("lattice_constants", value, 1, 200)
        return entries


def listed(value: Any) -> list[Any]:
    """A list from one value or several."""
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(value)
    return listed(value.tolist()) if hasattr(value, "tolist") else [value]
