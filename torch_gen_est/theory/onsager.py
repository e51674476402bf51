"""The Onsager matrices of the state evolution: step (S3) of Definition 3.1."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


class OnsagerMatrices:
    """Estimate ``tau[t, s] = -phi E[d Upsilon(t) / d U(s)]``, and from it ``rho``.

    A particle's whole Jacobian has ``(steps q)^2`` entries. In its place each particle's ``U(s)``
    is nudged by random signs and the one resulting tangent is carried forward. The tangent's
    correlation with the signs is the mean Jacobian, at ``steps q`` numbers a particle.

    Attributes:
        tau: Block lower triangular, ``(steps q, steps q)``; filled one block row per step.
        rho: Likewise.
    """

    def __init__(self, like: Tensor, steps: int, aspect: float, rng: np.random.Generator) -> None:
        """Make room for particles shaped like ``like``, at ``aspect`` = phi = m / n."""
        particles, self._width = like.shape
        size = steps * self._width
        self.tau = like.new_zeros(size, size)
        self.rho = like.new_zeros(size, size)
        self._signs = like.new_empty(size, particles)
        self._tangents = like.new_empty(size, particles)
        self._aspect = aspect
        self._rng = rng
        self._filled = 0

    def advance(self, curvature: Callable[[Tensor], Tensor], rate: float) -> Tensor:
        """Add a step, and return ``rho[t, 1:t]`` side by side, ``(q, t q)``."""
        q, past = self._width, self._filled
        now = slice(past, past + q)
        particles = self._signs.shape[1]
        bits = self._rng.integers(2, size=(particles, q), dtype=np.int8)
        signs = torch.from_numpy(2 * bits - 1).to(self._signs.dtype)
        self._signs[now] = signs.T

        # Keeping the two paths apart keeps each one's sampling noise out of the other's blocks.
        direct = rate * curvature(signs)
        diagonal = direct.T @ signs / particles
        self.tau[now, now] = -(diagonal + diagonal.T) / 2
        self.rho[now, now] = torch.eye(q)
        tangent = direct
        if past:
            previous = self.rho[past - q : past, :past]
            remembered = rate * curvature((-previous @ self._tangents[:past]).T)
            self.tau[now, :past] = remembered.T @ self._signs[:past].T / -particles
            self.rho[now, :past] = previous + self.tau[now, q : past + q] @ self.rho[:past, :past]
            tangent = direct + remembered
        self._tangents[now] = tangent.T / self._aspect
        self._filled += q
        return self.rho[now, : self._filled]

    def blocks(self, matrix: Tensor) -> Tensor:
        """View ``tau`` or ``rho`` as ``(steps, steps, q, q)``."""
        return matrix.unflatten(0, (-1, self._width)).unflatten(2, (-1, self._width)).swapaxes(1, 2)
