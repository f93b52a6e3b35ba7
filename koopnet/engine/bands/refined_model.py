"""A tight-binding model that follows the bands, from a mesh of k-points of its own.

The screening's mesh is too coarse to interpolate the whole Hamiltonian. So the bands are projected
on the Wannier functions at the points of a finer one. The two fillings are projected together:
where a gap is narrow they mix fast with k, and only their sum is smooth.
"""

import math
from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.hamiltonian import spinor_matrix
from koopnet.engine.bands.interpolation import Dispersion, Spectrum
from koopnet.engine.bands.tight_binding import Hoppings
from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.koopmans.exchange import SMOOTH, smoothed
from koopnet.engine.system.crystal import supercell_of_width
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.wannier.functions import WannierFunctions, frame_holding
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.nearest_images import NearestImages
from koopnet.numerics.supercell import Supercell
from koopnet.runtime.cores import in_parallel

ZONE_WIDTH = 22.0  # Å, of the first mesh
BOTTOM = 1.0  # eV of the conduction band that the model is to follow
_CLOSE = 0.025  # eV
_FINER, _STEPS = 1.1, 9  # from one mesh's width to the next, and how many there are
_WHOLE = 3.0  # eV above the conduction band's bottom, within which a state is kept whole
_FADING, _FADED = 5.0, 24.0  # eV, for the states above those
_MOST_ELEMENTS, _MOST_CELLS = 1.5e6, 2200  # of a model


class Sample(NamedTuple):
    """What the model needs of the :class:`Spectrum` at one k-point.

    Attributes:
        waves: The smooth ones.
        rows: (m, waves), KI's lower states without spin-orbit coupling.
        scalar: (m,), their levels in eV.
        coupling: (3, m, m), the A of any spin-orbit term between them.
        energies: KI's levels with that term.
    """

    waves: PlaneWaves
    rows: Tensor
    scalar: Tensor
    coupling: Tensor | None
    energies: Tensor

    @classmethod
    def of(cls, spectrum: Spectrum, dispersion: Dispersion) -> "Sample":
        levels, (scalar, states) = spectrum.levels, spectrum.scalar
        top = scalar[dispersion.ground.n_occupied] + _FADED
        count = max(int((scalar < top).sum()), 2 * len(dispersion.record.alphas))
        states, smooth = states[:, :count], (levels.waves.nominal < SMOOTH**2 / 2).nonzero()[:, 0]
        rows = levels.basis.combine((levels.vectors.to(states) @ states).T)[:, smooth]
        coupling = None if spectrum.coupling is None else states.mH @ spectrum.coupling @ states
        return cls(levels.waves.only(smooth), rows, scalar[:count], coupling, spectrum.energies[1])


class _Star(NamedTuple):
    """A sample's images in half of a mesh: each is its states at W x + t, or their conjugates.

    Attributes:
        members: (s,), their indices in the mesh.
        places: (s, waves, 3), where each wave (k + G) W lies in the supercell's spectrum.
        phases: (s, waves), from the translations.
        turns: (s, 3, 3), the rotations of an axial vector.
        opposite: (s,), which of them are conjugates.
    """

    sample: Sample
    members: Tensor
    places: Tensor
    phases: Tensor
    turns: Tensor
    opposite: Tensor

    @classmethod
    def of(cls, sample: Sample, symmetry: Symmetry, mesh: Supercell, within: Tensor) -> "_Star":
        members, waves = mesh.half[within[mesh.half]], sample.waves.indices + sample.waves.k
        images = sample.waves.k @ torch.cat([symmetry.rotations, -symmetry.rotations])
        nearest = ((images - mesh.k_points[members, None] + 0.5) % 1 - 0.5).abs().amax(2).argmin(1)
        operations = nearest % len(symmetry)
        places = waves @ symmetry.rotations[operations] * torch.tensor(mesh.repeats)
        phases = torch.exp(-2j * math.pi * (symmetry.translations[operations] @ waves.T))
        turns = (symmetry.cartesian * symmetry.cartesian.det()[:, None, None])[operations]
        opposite = nearest >= len(symmetry)
        return cls(sample, members, places.round().long(), phases.to(torch.cfloat), turns, opposite)

    def overlaps(self, spectrum: Tensor) -> Tensor:
        """⟨state|function⟩ as (s, m), from the function's ``spectrum``."""
        return (spectrum[self.places.unbind(2)] * self.phases) @ self.sample.rows.mH

    def projected(self, overlaps: Tensor, edge: float) -> Tensor:
        """The scalar Hamiltonian and any A between the functions, (s, 1 or 4, n, n)."""
        heights = (self.sample.scalar - edge - _WHOLE).clamp(min=0)
        whole = min(int((heights == 0).sum()), overlaps.shape[2])
        frames = frame_holding(overlaps.to(torch.cdouble), whole, torch.exp(-heights / _FADING))
        matrices = (frames.mH * self.sample.scalar @ frames)[:, None]
        if self.sample.coupling is not None:
            coupling = frames.mH[:, None] @ self.sample.coupling @ frames[:, None]
            turned = torch.einsum("scd,scij->sdij", self.turns.to(coupling), coupling)
            matrices = torch.cat([matrices, turned], dim=1)
        return torch.where(self.opposite[:, None, None, None], matrices.conj(), matrices)


def misfit(model: Hoppings, k_points: Tensor, bands: Tensor, n: int) -> tuple[float, float]:
    """The model's largest error in the n valence ``bands``, and at the bottom of the next."""
    misses = (model.levels(k_points)[:, : n + 1] - bands[:, : n + 1]).abs()
    return float(misses[:, :n].max()), float(
        misses[bands[:, n] < bands[:, n].min() + BOTTOM, n].max()
    )


def refined_model(
    dispersion: Dispersion,
    orbitals: Orbitals,
    sample: Callable[[Tensor], Sample],
    k_points: Tensor,
    bands: Tensor,
) -> Hoppings:
    """The first model that follows the ``bands`` (k, bands) at those ``k_points``, or the best."""
    smooth, n = smoothed(orbitals), dispersion.n_occupied
    functions, found = WannierFunctions.of(smooth.system, smooth.values), []
    meshes = _meshes(dispersion)
    while meshes:
        mesh = meshes.pop(0)
        blocks = _on_a_mesh(dispersion, functions, sample, mesh, float(bands[:, n].min()))
        images = NearestImages(mesh, smooth.system.cell, functions.centers)
        model = Hoppings.of(images, functions.centers, blocks)
        as_stored = model.matrices.to(torch.cfloat).to(torch.cdouble)
        model = model._replace(matrices=as_stored)
        found.append((miss := max(misfit(model, k_points, bands, n)), model))
        if miss < _CLOSE:
            break
        needed = len(mesh) * miss / _CLOSE  # the error falls about as the number of points grows
        meshes = [finer for finer in meshes if len(finer) > needed] or meshes[-1:]
    return min(found, key=lambda pair: pair[0])[1]


def _meshes(dispersion: Dispersion) -> list[Supercell]:
    """Ever finer ones, for as long as the model stays of a size that other programs can use."""
    most = min(
        _MOST_ELEMENTS / (dispersion.spins * len(dispersion.record.alphas)) ** 2, _MOST_CELLS
    )
    widths = (ZONE_WIDTH * _FINER**step for step in range(_STEPS))
    meshes = groupby(supercell_of_width(dispersion.system.symmetry, width) for width in widths)
    return [mesh for index, (mesh, _) in enumerate(meshes) if not index or len(mesh) < most]


def _on_a_mesh(
    dispersion: Dispersion,
    functions: WannierFunctions,
    sample: Callable[[Tensor], Sample],
    mesh: Supercell,
    bottom: float,
) -> Tensor:
    """The blocks (N, m, m) of the Hamiltonian. Of equivalent k-points, one is solved."""
    symmetry, points = dispersion.system.symmetry, mesh.k_points
    firsts, n = symmetry.representatives(points), dispersion.ground.n_occupied
    distinct = firsts.unique().tolist()
    samples = dict(
        zip(distinct, in_parallel(sample, points[distinct], "Tight binding"), strict=True)
    )
    edge = min(float(own.scalar[n]) for own in samples.values())
    stars = [_Star.of(samples[first], symmetry, mesh, firsts == first) for first in distinct]

    def of_function(index: int) -> list[Tensor]:
        spectrum = functions.spectrum(index, mesh)
        return [star.overlaps(spectrum) for star in stars]

    columns = in_parallel(of_function, range(len(functions.centers)), "Projecting")
    parts = zip(stars, zip(*columns, strict=True), strict=True)
    found = torch.cat([star.projected(torch.stack(own, 2), edge) for star, own in parts])
    matrices = mesh.whole_zone(
        found[torch.cat([star.members for star in stars]).argsort()].unbind()
    )
    if not dispersion.system.spin_orbit:
        return mesh.to_cells(matrices[:, 0]).real
    # States beyond the functions' span shift the levels too, in second order.
    values, states = torch.linalg.eigh(torch.stack([spinor_matrix(m[0], m[1:]) for m in matrices]))
    count = min(values.shape[1], *(len(own.energies) for own in samples.values()))
    exact = torch.stack([samples[first].energies[:count] for first in firsts.tolist()])
    values[:, :count] += (exact - values[:, :count]) * torch.sigmoid(4 * (bottom + _WHOLE - exact))
    return mesh.to_cells(states * values[:, None] @ states.mH)
