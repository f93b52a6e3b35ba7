"""The engine's settings."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from ase import Atoms

from koopnet.core.convention import functional_name
from koopnet.runtime.errors import KoopnetError, check_choice, check_number, did_you_mean, warn

# Each functional's name in PySCF, and its pseudopotentials. PySCF has PBEsol ones for few elements.
FUNCTIONALS = {
    "pbe": ("pbe", "gth-pbe"),
    "pbesol": ("pbesol", "gth-pbe"),
    "lda": ("slater,pw", "gth-pade"),
}


# Counts the mended errors. storage/known_errors.py has what each one mended.
ALGORITHM = 6
# Labels of earlier engines name another, and no model mixes the two.
ENGINE = "revision 3"

_CHOICES = {
    "functional": FUNCTIONALS,
    "orbitals": ("localized", "kohn_sham"),
    "screening": ("response", "gradient", "second_order", "dscf"),
    "couplings": ("exchange", "ki"),
    "basis_size": ("small", "standard", "large"),
}
BESIDE_ENGINE = ("spin_orbit", "split_eV")  # on the command line, these have no prefix
_OF_THE_SYSTEM = ("eps_inf", "periodic", "cell", "charge", "multiplicity", "moments")
_NOT_NUMERICS = ("functional", "basis_size", "couplings", *_OF_THE_SYSTEM, *BESIDE_ENGINE)
_FREE = ("max_cycles", "memory_gb")
_RANGES = {
    "eps_inf": (1, 1e4),
    "ke_cutoff": (5, 2000),
    "spacing": (0.03, 1),
    "vacuum": (1, 20),
    "tolerance": (1e-8, 0.1),
    "compression": (0, 1e-2),
    "scf_tolerance": (1e-13, 1e-2),
    "memory_gb": (1e-3, 1e5),
}
_COUNTS = {
    "n_empty": (1, math.inf),
    "charge": (-20, 20),
    "multiplicity": (1, math.inf),
}


@dataclass(frozen=True)
class EngineSettings:
    """The engine's settings, each of which ``conf/engine/pyscf.yaml`` explains."""

    functional: str = "pbe"
    eps_inf: float | None = None
    periodic: bool | None = None
    cell: list[Any] | None = None
    orbitals: str = "localized"
    screening: str | None = None
    basis: str | dict[str, str] | None = None
    diffuse: dict[str, dict[str, float]] | None = None
    projections: dict[str, str] | None = None
    n_empty: int | None = None
    ke_cutoff: float | None = None
    spacing: float | None = None
    vacuum: float | None = None
    tolerance: float = 5e-4
    compression: float = 1e-5
    scf_tolerance: float = 1e-7
    max_cycles: int = 60
    memory_gb: float = 4.0
    basis_size: str = "standard"
    charge: int | None = None
    multiplicity: int | None = None
    couplings: str | None = None
    spin_orbit: bool | str = "auto"
    moments: float | list[float] | dict[str, float] | None = None
    split_eV: Any = None  # a number, or null or auto for no split

    def __post_init__(self) -> None:
        # These two are there to reproduce ΔSCF and kcw.x.
        plain_ki = self.orbitals == "kohn_sham" or self.screening == "second_order"
        vars(self).update(
            screening=self.screening or "response",
            couplings=self.couplings or ("ki" if plain_ki else "exchange"),
            moments=None if self.moments is None else _plain_moments(self.moments),
            split_eV=None if self.split_eV == "auto" else self.split_eV,
        )
        for name, choices in _CHOICES.items():
            check_choice(f"engine.{name}", getattr(self, name), choices)
        if self.split_eV is not None:
            check_number("split_eV", self.split_eV, 0.3)
        if self.spin_orbit != "auto" and not isinstance(self.spin_orbit, bool):
            raise KoopnetError(f"spin_orbit={self.spin_orbit} must be auto, true or false")
        for name, (low, high) in _RANGES.items():
            if getattr(self, name) is not None or getattr(EngineSettings, name) is not None:
                check_number(f"engine.{name}", getattr(self, name), low, high)
        check_number("engine.max_cycles", self.max_cycles, 1, whole=True)
        for name, (low, high) in _COUNTS.items():
            if getattr(self, name) is not None:
                check_number(f"engine.{name}", getattr(self, name), low, high, whole=True)
        if self.basis_size != "standard" and isinstance(self.basis, str):
            raise KoopnetError(
                "engine.basis_size sizes the engine's own basis, so it cannot go with "
                f"engine.basis={self.basis}"
            )
        kinds = {"periodic": bool, "basis": str | dict, "diffuse": dict, "projections": dict}
        for name, kind in kinds.items():
            if not isinstance(getattr(self, name), kind | None):
                raise KoopnetError(
                    f"engine.{name}={getattr(self, name)} has the wrong form: "
                    "see koopnet run --help"
                )

    @classmethod
    def named(cls, settings: Mapping[str, Any], atoms: Atoms | None = None) -> "EngineSettings":
        """The settings from a user's keywords.

        Without a functional, that of the ``atoms`` counts.
        """
        known = [field.name for field in fields(cls)]
        for name in settings:
            if name not in known:
                raise KoopnetError(
                    f"the engine has no setting '{name}'. {did_you_mean(name, known)}"
                )
        functional = settings.get("functional") or _functional_of(atoms)
        return cls(**{**settings, "functional": functional})

    @property
    def xc(self) -> str:
        return FUNCTIONALS[self.functional][0]

    @property
    def pseudo(self) -> str:
        return FUNCTIONALS[self.functional][1]

    @property
    def source(self) -> str:
        """The name of the method. Labels of different sources do not go into one model."""
        size = f", {self.basis_size} basis" * (self.basis_size != "standard")
        return f"pyscf/{self.functional.upper()} {ENGINE}{size}"

    @property
    def numerics(self) -> str:
        """The other settings that move α and are not at their default, as models compare them."""
        usual, own = EngineSettings().physical(), self.physical()
        names = sorted((name for name in own if name not in _NOT_NUMERICS), key="screening".__ne__)
        changed = [f"engine.{name}={own[name]}" for name in names if own[name] != usual[name]]
        split = "" if self.split_eV is None else f" split_eV={self.split_eV:g}"
        return (" ".join(changed) or "default settings") + split

    def physical(self) -> dict[str, Any]:
        """The settings that results depend on. The others may change when a run is resumed."""
        values = {k: v for k, v in asdict(self).items() if k not in _FREE}
        # Asking for the closed shell only overrules the file, and earlier runs do not record it.
        return values | ({"multiplicity": None} if self.multiplicity == 1 else {})


def _functional_of(atoms: Atoms | None) -> str:
    stated = "" if atoms is None else str(atoms.info.get("functional", ""))
    if (name := functional_name(stated)) in FUNCTIONALS:
        return name
    if stated:
        warn(
            f"the file asks for {stated[:40]}, which the engine lacks. Only its geometry is used, "
            "and the base functional is PBE."
        )
    return EngineSettings.functional


def _plain_moments(moments: Any) -> Any:
    """Checked, and in the types that JSON has."""
    moments = moments.tolist() if hasattr(moments, "tolist") else moments

    def checked(value: Any) -> float:
        check_number("engine.moments", value, -20, 20)
        return float(value)

    if isinstance(moments, Mapping):
        return {str(symbol): checked(value) for symbol, value in moments.items()}
    return list(map(checked, moments)) if isinstance(moments, list | tuple) else checked(moments)
