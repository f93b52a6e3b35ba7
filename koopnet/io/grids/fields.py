"""One grid file, whatever its format."""

from pathlib import Path

from koopnet.core.field import Field
from koopnet.io.grids.cube import parse_cube
from koopnet.io.grids.xsf import GRID_START, parse_xsf
from koopnet.io.text import read_text
from koopnet.numerics.grid import volume
from koopnet.runtime.errors import KoopnetError, check_choice
from koopnet.storage.files import PathLike, as_path, reading

SUFFIXES = (".cube", ".cub", ".xsf")


def plain_suffix(path: Path) -> str:
    """The suffix without that of any packing: ``.cube`` for ``RHO.CUBE.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_fields(path: Path, length_unit: str = "auto") -> list[Field]:
    with reading(path, "cube or XSF file"):
        text, suffix = read_text(path), plain_suffix(path)
        is_xsf = suffix == ".xsf" if suffix in SUFFIXES else GRID_START.search(text)
        fields = parse_xsf(text) if is_xsf else parse_cube(text, length_unit)
        if not all(volume(field.cell) > 0 for field in fields):
            raise KoopnetError("its grid has no volume")
        return fields


def read_field(path: PathLike, index: int | None = None, length_unit: str = "auto") -> Field:
    """Read a Gaussian cube or XSF file, gzipped or not.

    Args:
        path: The file.
        index: Which field to take, from 0, if the file holds several.
        length_unit: ``bohr`` or ``angstrom``, for a cube whose header has it wrong.
    """
    check_choice("length_unit", length_unit, ["auto", "bohr", "angstrom"])
    fields = read_fields(as_path(path), length_unit)
    if not (len(fields) == 1 if index is None else -len(fields) <= index < len(fields)):
        raise KoopnetError(
            f"{path}: holds {len(fields)} fields. Choose one with index=0 to {len(fields) - 1}."
        )
    return fields[index or 0]
