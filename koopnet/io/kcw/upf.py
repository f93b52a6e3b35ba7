"""Norm-conserving pseudopotentials in version 2 of the Unified Pseudopotential Format."""

import re
from pathlib import Path

import torch
from torch import Tensor

from koopnet.core.plane_wave_run import RadialPseudo
from koopnet.io.text import numbers, read_text
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import reading

_RYDBERG = 0.5  # hartree


def read_upf(path: Path) -> RadialPseudo:
    """Many such files are not valid XML, so only their tags are looked for."""
    with reading(path, "pseudopotential"):
        text = read_text(path).rpartition("</PP_INFO>")[2]

        def attribute(tag: str, name: str) -> str:
            found = re.search(rf"""<{tag}\s[^>]*?\b{name}\s*=\s*["']([^"']*)""", text)
            return found[1].strip() if found else ""

        def flag(name: str) -> bool:
            return attribute("PP_HEADER", name).lower().strip(".").startswith("t")

        def table(tag: str) -> Tensor:
            if not (found := re.search(rf"<{tag}(\s[^>]*)?>([^<]*)</", text)):
                raise KoopnetError(f"damaged: it has no {tag}")
            return torch.from_numpy(numbers(found[2]))

        if not attribute("PP_HEADER", "z_valence"):
            raise KoopnetError("not in version 2 of UPF")
        if flag("has_so"):
            raise KoopnetError("fully relativistic")
        radii = table("PP_R")
        tags = [f"PP_BETA.{i + 1}" for i in range(int(attribute("PP_HEADER", "number_of_proj")))]
        projectors = radii.new_zeros(len(tags), len(radii))
        for row, tag in zip(projectors, tags, strict=True):
            values = table(tag)
            row[: len(values)] = values
        couplings = table("PP_DIJ").view(len(tags), -1) if tags else radii.new_zeros(0, 0)
        return RadialPseudo(
            charge=float(numbers(attribute("PP_HEADER", "z_valence"))[0]),
            radii=radii,
            steps=table("PP_RAB").view_as(radii),
            local=_RYDBERG * table("PP_LOCAL").view_as(radii),
            core=table("PP_NLCC").view_as(radii) if flag("core_correction") else 0 * radii,
            angular=[int(attribute(tag, "angular_momentum")) for tag in tags],
            projectors=projectors,
            couplings=_RYDBERG * couplings,
        )
