"""The KI Hamiltonian as a function of the screening parameters."""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError


class KIHamiltonian:
    """The Hermitian part of λ_ij = h_ij + α_j v_ij, in eV.

    There is one block for each spin and filling, in the order of the orbitals.

    Args:
        dft: The blocks of h, the DFT Hamiltonian between variational orbitals.
        correction: The blocks of v, whose column j is orbital j's unscreened KI potential.
    """

    def __init__(self, dft: Sequence[Tensor], correction: Sequence[Tensor]) -> None:
        self.dft, self.correction = list(dft), list(correction)
        self.sizes = [len(block) for block in self.dft]
        squares = [(size, size) for size in self.sizes]
        if any([b.shape for b in blocks] != squares for blocks in (self.dft, self.correction)):
            raise KoopnetError("the Hamiltonian's blocks must be square, and alike in h and v")
        if not all(block.isfinite().all() for block in self.dft + self.correction):
            raise KoopnetError("the Hamiltonian holds values that are not finite")

    def eigenvalues(self, alphas: Tensor) -> Tensor:
        """(n,) in eV, ascending within each block, and differentiable in ``alphas``, (n,)."""
        return torch.cat([torch.linalg.eigvalsh(matrix) for matrix, _ in self._blocks(alphas)])

    def jacobian(self, alphas: Tensor) -> Tensor:
        """∂ε_k/∂α_j, (n, n) in eV, from the Hellmann-Feynman theorem."""
        blocks = []
        for matrix, correction in self._blocks(alphas):
            vectors = torch.linalg.eigh(matrix).eigenvectors
            blocks.append(((vectors.mH @ correction) * vectors.T).real)
        return torch.block_diag(*blocks)

    def _blocks(self, alphas: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        if not isinstance(alphas, Tensor):
            alphas = torch.tensor(alphas, dtype=torch.float64)
        if alphas.shape != (sum(self.sizes),):
            raise KoopnetError(f"{alphas.numel()} values of α for {sum(self.sizes)} orbitals")
        if not alphas.isfinite().all():
            raise KoopnetError("eigenvalues need a finite α for every orbital")
        if alphas.device.type == "mps":  # which has no float64
            alphas = alphas.cpu()
        for h, v, alpha in zip(self.dft, self.correction, alphas.split(self.sizes), strict=True):
            dtype = torch.complex128 if h.is_complex() or v.is_complex() else torch.float64
            h, v = h.to(alpha.device, dtype), v.to(alpha.device, dtype)
            matrix = h + v * alpha
            yield (matrix + matrix.mH) / 2, v

    def to_tensors(self) -> dict[str, Tensor]:
        """The blocks by name, for storage. A diagonal block is cut down to its diagonal."""
        return {
            f"{name}.{index}": block.diagonal() if block.equal(block.diag().diag()) else block
            for name, blocks in (("dft", self.dft), ("correction", self.correction))
            for index, block in enumerate(blocks)
        }

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "KIHamiltonian":
        def blocks(name: str) -> list[Tensor]:
            count = sum(key.startswith(f"{name}.") for key in tensors)
            stored = [tensors[f"{name}.{index}"] for index in range(count)]
            return [block.diag() if block.ndim == 1 else block for block in stored]

        return cls(blocks("dft"), blocks("correction"))
