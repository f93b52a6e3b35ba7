"""The versions of the stored formats, and every migration from an older one.

A reader sees only the newest layout. Whatever an earlier release left out is filled in here.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from koopnet.runtime.errors import KoopnetError

if TYPE_CHECKING:  # since the command line reads stamps before it loads torch
    from torch import Tensor

Header = dict[str, Any]
Tensors = dict[str, "Tensor"]

FORMAT_VERSIONS = {
    "dataset": 4,
    "checkpoint": 3,
    "engine run": 5,
    "engine snapshot": 7,
    "crystal run": 4,
    "crystal snapshot": 6,
    "band structure": 5,
    "thermal run": 1,
    "thermal step": 1,
    "spectral function": 1,
    "screening": 1,
    "cache entry": 1,
}

# What the engine did before it had these settings.
_UNSTATED = {"couplings": "ki", "multiplicity": None, "moments": None}
_FIRST_VACUUM = 5.0  # Å, the default of revision 1
# A Gaussian process of format 2: the error of each term, and a filling that is all of one kind.
_TERM_ERRORS, _ENDLESS = (0.001, 0.003, 0.1, 0.015, 0.25, 0.25, 0.01), 1e30


def stamp(kind: str) -> Header:
    """The first entries of a stored file's header."""
    return {"format": f"koopnet {kind}", "format_version": FORMAT_VERSIONS[kind]}


def check_stamp(kind: str, header: Any) -> None:
    if not isinstance(header, dict) or header.get("format") != f"koopnet {kind}":
        raise KoopnetError(f"not a koopnet {kind}")
    if int(header["format_version"]) > FORMAT_VERSIONS[kind]:
        raise KoopnetError(
            f"this {kind} has format version {header['format_version']}, and this koopnet reads "
            f"up to {FORMAT_VERSIONS[kind]}. Upgrade koopnet to open it."
        )


def migrate(kind: str, header: Header, tensors: Tensors | None = None) -> None:
    """Bring what was read from a file of any version to the newest layout, in place."""
    if migration := _MIGRATIONS.get(kind):
        migration(header, {} if tensors is None else tensors)


def _fill(target: dict[str, Any], **defaults: Any) -> None:
    target |= defaults | target


def _dataset(header: Header, tensors: Tensors) -> None:
    for snapshot in header["snapshots"]:
        _fill(snapshot, material=None, numerics=None, split=None)


def _checkpoint(header: Header, tensors: Tensors) -> None:
    processes = [key.removesuffix("known.terms") for key in tensors if key.endswith("known.terms")]
    for prefix in processes:
        if f"{prefix}doubts" not in tensors:
            scales = tensors[f"{prefix}scales"]
            tensors[f"{prefix}doubts"] = scales.new_tensor(_TERM_ERRORS)
            tensors[f"{prefix}scales"] = scales.new_tensor([*scales.tolist(), _ENDLESS])


def _engine_run(header: Header, tensors: Tensors) -> None:
    engine = header["engine"]
    revision = engine.pop("revision", 1 if header["format_version"] == 1 else None)
    if revision == 1 and engine["vacuum"] == _FIRST_VACUUM:
        engine["vacuum"] = None
    _fill(engine, **_UNSTATED, basis_size="standard", charge=None, spin_orbit=False, split_eV=None)


def _crystal_run(header: Header, tensors: Tensors) -> None:
    header["settings"].pop("engine.revision", None)
    unstated = {f"engine.{name}": value for name, value in _UNSTATED.items()}
    _fill(header["settings"], **unstated, spin_orbit=False)


def _engine_snapshot(header: Header, tensors: Tensors) -> None:
    """Fill in a snapshot's header. Before that stated an algorithm, each release had its own."""
    _fill(header, charge=0, free=0, tail=0, doubts=[], method_error=None)
    _fill(header, screened_madelung=None, cutoff=None, numerics=None)
    _fill(header, algorithm=max(1, int(header["format_version"]) - 1))


def _crystal_snapshot(header: Header, tensors: Tensors) -> None:
    # A later release may have added labels to Wannier functions that were never checked.
    _fill(header, algorithm=int(header["format_version"]) if tensors.get("checked", False) else 1)
    _engine_snapshot(header, tensors)
    _fill(header, model="")
    stored, n = tensors["couplings"], len(tensors["alphas"])  # perhaps of the empty orbitals alone
    tensors["couplings"] = stored.new_zeros(len(stored), n, n)
    tensors["couplings"][:, n - stored.shape[1] :, n - stored.shape[1] :] = stored


def _band_structure(header: Header, tensors: Tensors) -> None:
    _fill(header, shells=(), masses=(), snapshot=None)
    none = tensors["ki"].new_zeros(0)
    _fill(tensors, scalar_gaps=none, character=none, edge_character=none)


def _thermal_run(header: Header, tensors: Tensors) -> None:
    _fill(header, algorithm=0)


_MIGRATIONS: dict[str, Callable[[Header, Tensors], None]] = {
    "dataset": _dataset,
    "checkpoint": _checkpoint,
    "engine run": _engine_run,
    "crystal run": _crystal_run,
    "engine snapshot": _engine_snapshot,
    "crystal snapshot": _crystal_snapshot,
    "band structure": _band_structure,
    "thermal run": _thermal_run,
}
