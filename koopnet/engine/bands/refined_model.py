"""A tight-binding model that follows the bands, from a mesh of k-points of its own.

The screening's mesh is too coarse to interpolate the whole Hamiltonian. So the bands are projected
on the Wannier functions at the points of a finer one. The two fillings are projected together:
where a gap is narrow they mix fast with k, and only their sum is smooth.
"""

import math
from collections.abc import Callable, Iterator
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
from koopnet.engine.wannier.functions import WannierFunctions, frame_holding
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.nearest_images import NearestImages
from koopnet.numerics.supercell import Supercell
from koopnet.runtime.cores import in_parallel

ZONE_WIDTH = 22.0  # Å, of the first mesh
BOTTOM = 1.0  # eV of the conduction band that the model is to follow
_CLOSE = 0.025  # eV
_FINER = 1.28  # from one mesh's width to the next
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
    for mesh in _meshes(dispersion):
        blocks = _on_a_mesh(dispersion, functions, sample, mesh, float(bands[:, n].min()))
        images = NearestImages(mesh, smooth.system.cell, functions.centers)
        model = Hoppings.of(images, functions.centers, blocks)
        found.append((max(misfit(model, k_points, bands, n)), model))
        if found[-1][0] < _CLOSE:
            break
    return min(found, key=lambda pair: pair[0])[1]


def _meshes(dispersion: Dispersion) -> Iterator[Supercell]:
    """Ever finer ones, for as long as the model stays of a size that other programs can use."""
    size = (dispersion.spins * len(dispersion.record.alphas)) ** 2
    widths = (ZONE_WIDTH * _FINER**step for step in range(4))
    meshes = groupby(supercell_of_width(dispersion.system.symmetry, width) for width in widths)
    for index, (mesh, _) in enumerate(meshes):
        if not index or len(mesh) < min(_MOST_ELEMENTS / size, _MOST_CELLS):
            yield mesh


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
    turns = symmetry.cartesian * symmetry.cartesian.det()[:, None, None]  # of an axial vector

    def projected(index: int) -> Tensor:
        """The scalar Hamiltonian and any A between the functions, (1 or 4, n, n)."""
        own = samples[int(firsts[index])]
        images = own.waves.k @ torch.stack([symmetry.rotations, -symmetry.rotations])
        apart = ((images - points[index] + 0.5) % 1 - 0.5).abs().amax(2)
        opposite, operation = divmod(int(apart.argmin()), len(symmetry))
        overlaps = _overlaps(
            own, functions, symmetry.rotations[operation], symmetry.translations[operation]
        )
        heights = (own.scalar - edge - _WHOLE).clamp(min=0)
        whole = min(int((heights == 0).sum()), overlaps.shape[1])
        frame = frame_holding(overlaps, whole, torch.exp(-heights / _FADING))
        matrices = (frame.mH * own.scalar @ frame)[None]
        if own.coupling is not None:
            coupling = torch.tensordot(turns[operation].T.to(frame), own.coupling, 1)
            matrices = torch.cat([matrices, frame.mH @ coupling @ frame])
        return matrices.conj() if opposite else matrices

    matrices = mesh.whole_zone(in_parallel(projected, mesh.half.tolist()))
    if not dispersion.system.spin_orbit:
        return mesh.to_cells(matrices[:, 0]).real
    # States beyond the functions' span shift the levels too, in second order.
    values, states = torch.linalg.eigh(torch.stack([spinor_matrix(m[0], m[1:]) for m in matrices]))
    count = min(values.shape[1], *(len(own.energies) for own in samples.values()))
    exact = torch.stack([samples[first].energies[:count] for first in firsts.tolist()])
    values[:, :count] += (exact - values[:, :count]) * torch.sigmoid(4 * (bottom + _WHOLE - exact))
    return mesh.to_cells(states * values[:, None] @ states.mH)


def _overlaps(
    sample: Sample, functions: WannierFunctions, rotation: Tensor, translation: Tensor
) -> Tensor:
    """⟨state|function⟩ as (m, n), for the sample's states at W x + t."""
    k, indices = sample.waves.k, sample.waves.indices.double()
    waves = sample.waves.turned(rotation, functions.cell)
    phases = torch.exp(2j * math.pi * ((indices + k) @ translation)).cfloat()
    return ((sample.rows * phases).conj() @ functions.bloch_sums(waves, tapered=True).T).cdouble()
