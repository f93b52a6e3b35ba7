"""What pw.x left in ``PREFIX.save``, and the Wannier functions that kcw.x put beside it."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from xml.etree.ElementTree import Element

import torch
from ase import Atoms
from ase.data import atomic_numbers
from defusedxml import ElementTree
from torch import Tensor

from koopnet.core.plane_wave_run import RadialPseudo, Waves
from koopnet.io.kcw.binaries import either, read_density, read_states
from koopnet.io.kcw.upf import read_upf
from koopnet.io.text import numbers, read_bytes
from koopnet.numerics.supercell import Supercell
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError, blame
from koopnet.runtime.limits import check_grid
from koopnet.storage.files import reading

SCHEMA = "data-file-schema.xml"
_MAGNETIC = 1e-3  # hartree between the two spins' levels


class PwSave:
    """Atomic units. Whatever is given at each k-point is in the order of the ``supercell``.

    Attributes:
        atoms: One cell, in Å.
        functional: As pw.x names it.
        cutoffs: Those of the orbitals and of the density.
        shape: The density's grid.
        order: (N,), pw.x's index of each k-point.
        points: (N, 3), where pw.x has them, in units of the reciprocal lattice vectors.
        nspin: As in pw.x. With 1, both spins have the same levels.
        levels: (2, N, bands).
        n_occupied: Of each spin.
    """

    def __init__(self, folder: Path, supercell: Supercell) -> None:
        self.folder, self.supercell, self.schema = folder, supercell, folder / SCHEMA
        with reading(self.schema, "data file of pw.x"):
            output = _child(ElementTree.fromstring(read_bytes(self.schema)), "output")
            self.nspin = _spins(output)
            structure, basis = _child(output, "atomic_structure"), _child(output, "basis_set")
            self._cell = torch.stack([_numbers(vector) for vector in _child(structure, "cell")])
            sites = list(_child(structure, "atomic_positions"))
            positions = BOHR * torch.stack(list(map(_numbers, sites)))
            symbols = [_element(site.attrib["name"]) for site in sites]
            self.atoms = Atoms(symbols, positions.numpy(), cell=BOHR * self._cell.numpy(), pbc=True)
            self.functional = str(_child(output, "dft/functional").text).strip()
            self.cutoffs = [float(_numbers(_child(basis, key))) for key in ("ecutwfc", "ecutrho")]
            self.shape = tuple(int(_child(basis, "fft_grid").attrib[f"nr{i}"]) for i in (1, 2, 3))
            check_grid([n * size for n, size in zip(supercell.repeats, self.shape, strict=True)])
            self._pseudo_files = {
                (_element(species.attrib["name"]), str(_child(species, "pseudo_file").text).strip())
                for species in _child(output, "atomic_species")
            }

            points = output.findall("band_structure/ks_energies")
            k, levels, fillings = (
                torch.stack([_numbers(_child(point, key)) for point in points])
                for key in ("k_point", "eigenvalues", "occupations")
            )
            k = k @ self._cell.T / float(structure.attrib["alat"])
            self.order = _order(k, supercell)
            self.points = k[self.order]
            self.levels = levels[self.order].unflatten(1, (self.nspin, -1)).transpose(0, 1)
            self.levels, counts = self.levels.expand(2, -1, -1), fillings[0].view(self.nspin, -1)
            self.n_occupied = counts.sum(1).round().long().expand(2).tolist()

    @property
    def magnetic(self) -> bool:
        up, down = self.n_occupied
        return up != down or bool(self.levels[..., :up].diff(dim=0).abs().max() > _MAGNETIC)

    @property
    def lowest_empty(self) -> float:
        pairs = zip(self.levels, self.n_occupied, strict=True)
        return float(torch.cat([levels[:, n:].flatten() for levels, n in pairs]).min())

    @property
    def density_file(self) -> Path:
        return either(self.folder / "charge-density")

    def densities(self) -> Tensor:
        """The two spins' densities, (2, n1, n2, n3)."""
        indices, coefficients = read_density(self.density_file)
        with reading(self.density_file, "charge density"):
            total, moment = coefficients if self.nspin == 2 else (coefficients[0], 0)
            spectra = coefficients.new_zeros(2, *self.shape)
            spectra[:, *indices.T] = torch.stack([total + moment, total - moment]) / 2
        return torch.fft.ifftn(spectra, dim=(1, 2, 3), norm="forward").real

    def pseudos(self) -> Mapping[str, RadialPseudo]:
        """Each element's pseudopotential, from the copies that pw.x made."""
        if len(dict(self._pseudo_files)) < len(self._pseudo_files):
            raise KoopnetError(f"{self.schema}: one element has two pseudopotentials")
        return {symbol: read_upf(self.folder / name) for symbol, name in sorted(self._pseudo_files)}

    def sum_files(self, outdir: Path, spin: int) -> tuple[Path, ...]:
        return tuple(sum_file(outdir, spin, index) for index in self.order.tolist())

    @lru_cache(maxsize=2)  # noqa: B019, since only the snapshot in use is to stay in memory
    def sums(self, files: tuple[Path, ...]) -> list[Waves]:
        """The Wannier functions' Bloch sums, with their waves counted from the supercell's k."""
        sums = []
        for path, point in zip(files, self.supercell.k_points, strict=True):
            k, waves = read_states(path)
            with blame(path):
                shift = self._cell @ k / (2 * math.pi) - point
                if (shift - shift.round()).abs().max() > 1e-4:
                    raise KoopnetError(f"its k-point is not that in {self.schema}")
                if 2 * (waves.indices.abs().amax(0) / torch.tensor(self.shape)).max() > 1:
                    raise KoopnetError(f"its waves do not fit on the grid in {self.schema}")
            sums.append(waves._replace(indices=waves.indices + shift.round().long()))
        return sums


def sum_file(outdir: Path, spin: int, index: int = 0) -> Path:
    """The file of the Bloch sums at the k-point that has this index in pw.x."""
    own, only = (f"wfc_wann{tag}_ik{index + 1}" for tag in (("_up", "_dw")[spin], ""))
    path, restricted = either(outdir / "kcw" / own), either(outdir / "kcw" / only)
    return restricted if restricted.exists() and not path.exists() else path


def _spins(output: Element) -> int:
    if _child(output, "band_structure/noncolin").text == "true":
        raise KoopnetError("it is a noncollinear run, which koopnet cannot read")
    return 2 if _child(output, "band_structure/lsda").text == "true" else 1


def _order(points: Tensor, supercell: Supercell) -> Tensor:
    steps = points * torch.tensor(supercell.repeats)
    places = supercell.index(steps.round().long())
    on_mesh = (steps - steps.round()).abs().max() < 1e-4
    if not (on_mesh and len(places) == len(places.unique()) == len(supercell)):
        raise KoopnetError(f"its k-points are not the whole {supercell} mesh through Γ")
    return places.argsort()


def _child(parent: Element, path: str) -> Element:
    if (found := parent.find(path)) is None:
        raise KoopnetError(f"damaged: it has no <{path}>")
    return found


def _numbers(element: Element) -> Tensor:
    return torch.from_numpy(numbers(element.text or ""))


def _element(label: str) -> str:
    """The element of a species such as ``Fe1`` or ``O_a``."""
    letters = re.split("[^A-Za-z]", label)[0]
    return next(s for s in (letters[:2].title(), letters[:1].upper()) if s in atomic_numbers)
