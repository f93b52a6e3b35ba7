"""A tight-binding model in Wannier90's files, which many other programs read."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from ase import Atoms

from koopnet.engine.bands.tight_binding import Hoppings
from koopnet.numerics.supercell import Supercell
from koopnet.storage.files import write_atomically

_TITLE = "The KI Hamiltonian in eV, from koopnet"
_PER_LINE = 15


def write_wannier90(
    seed: Path, model: Hoppings, atoms: Atoms, spinors: bool, mesh: Supercell
) -> None:
    """Write the files whose names are ``seed`` and then _hr.dat, _centres.xyz and .win."""
    centers = model.centers.numpy() @ atoms.cell.array
    sites = [f"{atom.symbol:2} {_vector(atom.position)}" for atom in atoms]
    files = {
        "_hr.dat": _hamiltonian(model),
        "_centres.xyz": [
            str(len(centers) + len(atoms)),
            _TITLE,
            *(f"X  {_vector(center)}" for center in centers),
            *sites,
        ],
        ".win": [
            f"num_wann = {len(centers)}",
            f"spinors = {str(spinors).lower()}",
            "mp_grid = {} {} {}".format(*mesh.repeats),
            *_block("unit_cell_cart", ["ang", *map(_vector, atoms.cell)]),
            *_block("atoms_cart", ["ang", *sites]),
            *_block("kpoints", map(_vector, (mesh.k_points % 1).tolist())),
        ],
    }
    for ending, lines in files.items():
        write_atomically(seed.with_name(seed.name + ending), "\n".join(lines) + "\n")


def _hamiltonian(model: Hoppings) -> Iterator[str]:
    count, size, _ = model.matrices.shape
    yield from (_TITLE, f"{size:12}", f"{count:12}")
    # Equally near images have shared their matrix element already, so no cell counts twice.
    for start in range(0, count, _PER_LINE):
        yield "    1" * min(_PER_LINE, count - start)
    for cell, matrix in zip(model.cells.tolist(), model.matrices, strict=True):
        place = "{:5}{:5}{:5}".format(*cell)
        for j, column in enumerate(matrix.T.tolist(), 1):
            for i, value in enumerate(column, 1):
                yield f"{place}{i:5}{j:5}{value.real:12.6f}{value.imag:12.6f}"


def _block(name: str, lines: Iterable[str]) -> list[str]:
    return [f"begin {name}", *lines, f"end {name}"]


def _vector(values: Iterable[float]) -> str:
    return "".join(f"{value:17.8f}" for value in values)
