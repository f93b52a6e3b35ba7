"""One kcp.x calculation: its input file and its ``.save`` folder."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import torch
from ase import Atoms
from ase.io.espresso import label_to_symbol
from torch import Tensor

from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.io.iotk import read_matrix, read_xml
from koopnet.io.text import numbers, read_text
from koopnet.numerics.units import BOHR, HARTREE
from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.limits import check_orbital_count
from koopnet.storage.files import reading

_ASSIGNMENT = re.compile(r"""([\w()]+)\s*=\s*(?:'([^']*)'|"([^"]*)"|([^\s,!]+))|!.*""")


class KcpCalculation:
    """Orbitals are listed for both spins, occupied before empty in each."""

    def __init__(self, input_file: Path) -> None:
        with reading(input_file, "kcp.x input"):
            found = _ASSIGNMENT.findall(read_text(input_file))
            self.settings = {key.lower(): "".join(value).strip() for key, *value in found}
            electrons = [int(self.settings[key]) for key in ("nelup", "neldw")]
            bands = int(self.settings.get("nbnd", max(electrons)))
            check_orbital_count(bands)
            if not 0 <= min(electrons) <= max(electrons) <= bands:
                raise KoopnetError(f"nelup and neldw must lie between 0 and nbnd = {bands}")
        self.spin = torch.arange(2).repeat_interleave(bands)
        self.occupied = torch.cat([torch.arange(bands) < count for count in electrons])

        name = f"{self.settings.get('prefix', 'cp')}_{self.settings.get('ndw', 50)}.save"
        outdir = Path(self.settings.get("outdir", "."))
        self.folder = input_file.parent
        # An absolute outdir points at the old place once a run is moved or copied.
        nearby = [parent / outdir.name / name for parent in input_file.parents][:3]
        moved = [path for path in nearby if outdir.is_absolute() and path.is_dir()]
        self.save = moved[0] if moved else self.folder / outdir / name

    def structure(self) -> tuple[Atoms, str]:
        """The geometry, and the name of the base functional."""
        if not self.save.is_dir():
            raise KoopnetError(
                f"{self.save}: no such folder. It holds the densities, and koopmans deletes it "
                "if keep_tmpdirs is false."
            )
        path = self.save / "data-file.xml"
        with reading(path, "kcp.x data file"):
            root = read_xml(path)
            cell = [numbers(root.findtext(f"CELL/DIRECT_LATTICE_VECTORS/a{i}", "")) for i in "123"]
            sites = [e.attrib for e in root.iterfind("IONS/*") if e.tag.startswith("ATOM.")]
            atoms = Atoms(
                [label_to_symbol(site["SPECIES"].strip()) for site in sites],
                [BOHR * numbers(site["tau"]) for site in sites],
                cell=[BOHR * vector for vector in cell],
                pbc=self.settings.get("which_compensation", "none").lower() == "none",
            )
            if charge := float(self.settings.get("tot_charge", 0)):
                atoms.info["charge"] = charge
            return atoms, " ".join(root.findtext("EXCHANGE_CORRELATION/DFT", "").upper().split())

    @property
    def is_kipz(self) -> bool:
        return "pz" in self.settings.get("which_orbdep", "").lower()

    def cutoffs(self) -> str | None:
        """Such as ``40 Ry``, and the density's too unless it is the usual four times that."""
        with suppress(KeyError, IndexError, KoopnetError):
            waves = float(numbers(self.settings["ecutwfc"])[0])
            density = float(numbers(self.settings.get("ecutrho", "0"))[0]) or 4 * waves
            return f"{waves:g} Ry" + f" ({density:g} for the density)" * (density != 4 * waves)
        return None

    def density_file(self, stem: str) -> Path:
        """The binary file, or else the XML one that ``bin2xml.x`` makes of it."""
        binary, text = self.save / f"{stem}.dat", self.save / f"{stem}.xml"
        return text if text.exists() and not binary.exists() else binary

    def orbital_files(self) -> list[Path]:
        bands = len(self.spin) // 2
        return [
            self.density_file(f"real_space_orb_density.{kind}.{i // bands}.{i % bands + 1:05d}")
            for i, kind in enumerate("occ" if filled else "emp" for filled in self.occupied)
        ]

    def hamiltonian(self, trial_alphas: Tensor) -> KIHamiltonian:
        """The Hamiltonian of the first orbitals, which were computed with ``trial_alphas``."""
        if (trial_alphas == 0).any():
            raise KoopnetError("a trial α is 0, so the KI potential cannot be recovered")
        count = len(trial_alphas)
        sizes = Counter(
            zip(self.spin[:count].tolist(), self.occupied[:count].tolist(), strict=True)
        )
        dft, correction = [], []
        for (spin, filled), alphas in zip(
            sizes, trial_alphas.split([*sizes.values()]), strict=True
        ):
            suffix = f"{'' if filled else '_emp'}{spin + 1}.xml"
            h, ki = (self._block(f"hamiltonian{zero}{suffix}", len(alphas)) for zero in ("0", ""))
            dft.append(_upper_triangle(h))
            correction.append(_upper_triangle((ki - h) / alphas))
        return KIHamiltonian(dft, correction)

    def _block(self, name: str, size: int) -> Tensor:
        matrix = read_matrix(path := self.save / "K00001" / name)
        if len(matrix) < size:
            raise KoopnetError(f"{path}: a {len(matrix)}×{len(matrix)} matrix for {size} orbitals")
        return HARTREE * matrix[:size, :size]  # both spins are padded to the larger one's size


def _upper_triangle(matrix: Tensor) -> Tensor:
    """kcp.x diagonalizes the upper triangle alone. This is the matrix with that Hermitian part."""
    return matrix.triu() + matrix.triu(1)
