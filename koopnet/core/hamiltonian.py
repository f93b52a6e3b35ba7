"""The KI Hamiltonian as a function of the screening parameters."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count, takewhile, zip_longest

import torch
from torch import Tensor

from koopnet.runtime.errors import KoopnetError

_PAULI = torch.tensor(
    [[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]], dtype=torch.cdouble
)


def spinor_matrix(scalar: Tensor, spin_orbit: Tensor) -> Tensor:
    """The Hamiltonian (2n, 2n) between spinors, from the scalar one (n, n) and the A (3, n, n).

    Each orbital's two spins lie side by side.
    """
    pauli = _PAULI.to(scalar.device)
    coupling = (
        torch.einsum("cij,cst->isjt", 1j * spin_orbit.to(pauli), pauli).flatten(2).flatten(0, 1)
    )
    return torch.kron(scalar.to(pauli).contiguous(), pauli[2] @ pauli[2]) + coupling


def screened(potentials: Tensor, exchange: Tensor | None, alphas: Tensor) -> Tensor:
    """The correction α_j v_ij + x_ij. An orbital whose α is exactly 0 gets none."""
    return potentials * alphas + (
        0 if exchange is None else exchange.to(alphas.device) * (alphas != 0)
    )


class KIHamiltonian:
    """The Hermitian part of λ_ij = h_ij + α_j v_ij + x_ij, in eV. With zeros for α, it is h.

    There is one block for each spin and filling, in the order of the orbitals.

    Args:
        dft: The blocks of h, the DFT Hamiltonian between variational orbitals.
        correction: The blocks of v, whose column j is orbital j's unscreened KI potential.
        spin_orbit: (3, n, n), the A of a further term Σ_c i A_c σ_c between all orbitals of a
            closed shell. Every level is then a pair, and still holds two electrons.
        exchange: The blocks of x, the couplings from exchange, if there are any.
        off_gamma: The same Hamiltonian at those k-points of the cell where its band edges lie.
    """

    def __init__(
        self,
        dft: Sequence[Tensor],
        correction: Sequence[Tensor],
        spin_orbit: Tensor | None = None,
        exchange: Sequence[Tensor] | None = None,
        off_gamma: Sequence["KIHamiltonian"] = (),
    ) -> None:
        self.dft, self.correction, self.spin_orbit = list(dft), list(correction), spin_orbit
        self.exchange, self.off_gamma = list(exchange or []), list(off_gamma)
        self.sizes = [len(block) for block in self.dft]
        squares = [(size, size) for size in self.sizes]
        terms = self.dft, self.correction, self.exchange or self.dft, *(o.dft for o in off_gamma)
        if any([block.shape for block in blocks] != squares for blocks in terms):
            raise KoopnetError("the Hamiltonian's blocks must be square, and alike in h and v")
        extra = [] if spin_orbit is None else [spin_orbit]
        if any(block.shape != (3, sum(self.sizes), sum(self.sizes)) for block in extra):
            raise KoopnetError("the spin-orbit term must have three matrices between all orbitals")
        if not all(block.isfinite().all() for block in chain(*terms, extra)):
            raise KoopnetError("the Hamiltonian holds values that are not finite")

    def eigenvalues(self, alphas: Tensor) -> Tensor:
        """The levels (..., n) in eV, ascending in each block, and differentiable in ``alphas``."""
        matrices = [matrix for matrix, _ in self._blocks(alphas)]
        if self.spin_orbit is None:
            return torch.cat(list(map(torch.linalg.eigvalsh, matrices)), dim=-1)
        each = zip(*(matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices), strict=True)
        whole = torch.stack(
            [spinor_matrix(torch.block_diag(*own), self.spin_orbit) for own in each]
        )
        return torch.linalg.eigvalsh(whole)[:, self._of_pairs].reshape(*matrices[0].shape[:-2], -1)

    def jacobian(self, alphas: Tensor) -> Tensor:
        """∂ε_k/∂α_j, (n, n) in eV, from the Hellmann-Feynman theorem."""
        matrices, corrections = zip(*self._blocks(alphas), strict=True)
        if self.spin_orbit is None:
            spins = [torch.block_diag(*(torch.linalg.eigh(m).eigenvectors for m in matrices))]
        else:
            whole = spinor_matrix(torch.block_diag(*matrices), self.spin_orbit)
            spinors = torch.linalg.eigh(whole).eigenvectors[:, self._of_pairs]
            spins = [spinors[::2], spinors[1::2]]
        correction = torch.block_diag(*corrections).to(spins[0])
        return torch.stack([((v.mH @ correction) * v.T).real for v in spins]).sum(0)

    @property
    def _of_pairs(self) -> list[int]:
        """One spinor of each pair. Off Γ the two may differ, and the one nearer the gap counts."""
        return [2 * i + (i < self.sizes[0]) for i in range(sum(self.sizes))]

    def _blocks(self, alphas: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        if not isinstance(alphas, Tensor):
            alphas = torch.tensor(alphas, dtype=torch.float64)
        if alphas.shape[-1:] != (sum(self.sizes),):
            raise KoopnetError(f"{alphas.numel()} values of α for {sum(self.sizes)} orbitals")
        if not alphas.isfinite().all():
            raise KoopnetError("eigenvalues need a finite α for every orbital")
        if alphas.device.type == "mps":  # which has no float64
            alphas = alphas.cpu()
        parts = self.dft, self.correction, self.exchange, alphas.split(self.sizes, -1)
        for h, v, x, alpha in zip_longest(*parts):
            dtype = torch.complex128 if h.is_complex() or v.is_complex() else torch.float64
            h, v = h.to(alpha.device, dtype), v.to(alpha.device, dtype)
            matrix = h + screened(v, x, alpha[..., None, :])
            yield (matrix + matrix.mH) / 2, v

    def to_tensors(self) -> dict[str, Tensor]:
        """The blocks by name, for storage. A diagonal block is cut down to its diagonal."""
        terms = {"dft": self.dft, "correction": self.correction, "exchange": self.exchange}
        tensors = {
            f"{name}.{index}": block.diagonal() if block.equal(block.diag().diag()) else block
            for name, blocks in terms.items()
            for index, block in enumerate(blocks)
        } | ({} if self.spin_orbit is None else {"spin_orbit": self.spin_orbit})
        return tensors | {
            f"k{index}.{name}": torch.view_as_real(values.to(torch.cfloat).contiguous())
            for index, other in enumerate(self.off_gamma)
            for name, values in other.to_tensors().items()
        }

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "KIHamiltonian":
        def named(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): tensors[k] for k in tensors if k.startswith(prefix)}

        def blocks(name: str) -> list[Tensor]:
            stored = [tensors[f"{name}.{index}"] for index in range(len(named(f"{name}.")))]
            return [block.diag() if block.ndim == 1 else block for block in stored]

        others = [
            cls.from_tensors({name: torch.view_as_complex(own[name]) for name in own})
            for own in takewhile(bool, (named(f"k{index}.") for index in count()))
        ]
        coupling = tensors.get("spin_orbit")
        return cls(blocks("dft"), blocks("correction"), coupling, blocks("exchange"), others)
