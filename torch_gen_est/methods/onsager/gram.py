"""The rows' inner products, through which a force on one row moves every other."""

import torch
from torch import Tensor


class Gram:
    """``matrix`` is X X^T, (m, m)."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        values, vectors = torch.linalg.eigh(matrix.cpu().double())
        kept = values > 10 * torch.finfo(matrix.dtype).eps * values[-1]
        kept[-1] = True
        self._values, self._vectors = values[kept].to(matrix), vectors[:, kept].to(matrix)

    def coordinates(self, products: Tensor) -> Tensor:
        """New rows as combinations of ours, as far as they can be, from their (k, m) products."""
        scaled = products @ self._vectors / self._values
        return scaled.nan_to_num() @ self._vectors.T

    def kernel(self, jacobians: Tensor) -> Tensor:
        """(m C, m C): the first layer's tangent kernel, from the rows' (m, C, q) Jacobians."""
        rows, outputs, _ = jacobians.shape
        flat = jacobians.flatten(0, 1)
        kernel = flat @ flat.T
        kernel.view(rows, outputs, rows, outputs).mul_(self.matrix[:, None, :, None])
        return kernel

    def stiffness(self, curvature: Tensor) -> Tensor:
        """About how strongly the rows' (m, q, q) curvatures act on each eigenvector.

        The first term is an eigenvector's effect on itself, the second its coupling to the rest.
        """
        own = _norm(torch.tensordot(self._vectors.T.square(), curvature, dims=1))
        flat, rows = curvature.flatten(0, 1), len(curvature)
        coupling = self.matrix.diagonal().mean() * _norm(flat.T @ flat / rows)
        return self._values * own + (self._values * coupling).sqrt()

    def softened(self, stiffness: Tensor) -> Tensor:
        """The matrix, shrunk along eigenvectors on which an explicit step would be unstable."""
        values = self._values / (1 + (stiffness / 2) ** 4) ** 0.25
        return (self._vectors * values) @ self._vectors.T


def _norm(symmetric: Tensor) -> Tensor:
    """A cheap upper bound on the spectral norm, exact for diagonal and rank-one matrices."""
    return torch.minimum(symmetric.abs().sum(-1).amax(-1), torch.linalg.matrix_norm(symmetric))
