"""The Onsager matrices of the state evolution: step (S3) of Definition 3.1."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

# No tangent may be longer than this many times sqrt(particles) times the mean length.
_LONGEST_TANGENT = 0.5


class OnsagerMatrices:
    """Estimate ``tau[t, s] = -phi E[d Upsilon(t) / d U(s)]``, and from it ``rho``.

    A particle's whole Jacobian has ``(steps q)^2`` entries. In its place each particle is nudged by
    random signs at every step and the one resulting tangent is carried forward, at ``steps q``
    numbers a particle.

    A nudge travels to later steps' ``U`` through ``rho``, as a change in the weights would. The
    tangent's correlation with the signs is then ``tau rho``, which is the increment of ``rho``.
    Nudging each ``U(s)`` alone would give ``tau``, and multiplying that by ``rho`` adds up the
    sampling noise of all the steps.

    Attributes:
        tau: Block lower triangular, ``(steps q, steps q)``; filled one block row per step.
        rho: Likewise.
        truncated: The largest share of the tangents' mean length that any step has cut off.
    """

    def __init__(
        self, weights: Tensor, width: int, steps: int, aspect: float, rng: np.random.Generator
    ) -> None:
        """Make room for particles with these ``weights``, at ``aspect`` = phi = m / n."""
        size = steps * width
        self.tau = weights.new_zeros(size, size)
        self.rho = weights.new_zeros(size, size)
        self.truncated = 0.0
        self._shares = weights / len(weights)
        self._weighted_signs = weights.new_empty(size, len(weights))
        # What rho carries forward from each step: the next step's signs less its update's tangent.
        self._carried = weights.new_empty(size, len(weights))
        self._width = width
        self._aspect = aspect
        self._rng = rng
        self._filled = 0

    def advance(self, curvature: Callable[[Tensor], Tensor], rate: float) -> Tensor:
        """Add a step, and return ``rho[t, 1:t]`` side by side, ``(q, t q)``."""
        q, past = self._width, self._filled
        now, last = slice(past, past + q), slice(past - q, past)
        bits = self._rng.integers(2, size=(len(self._shares), q), dtype=np.int8)
        signs = torch.from_numpy(2 * bits - 1).to(self._shares.dtype)
        self._weighted_signs[now] = signs.T * self._shares

        # Keeping the two paths apart keeps each one's sampling noise out of the other's blocks.
        tangent = rate * self._truncate(curvature(signs))
        diagonal = self._weighted_signs[now] @ tangent
        self.tau[now, now] = -(diagonal + diagonal.T) / 2
        self.rho[now, now] = torch.eye(q)
        if past:
            previous = self.rho[last, :past]
            remembered = rate * self._truncate(curvature((previous @ self._carried[:past]).T))
            response = -remembered.T @ self._weighted_signs[:past].T
            # The first signs nudge U(1) alone, since no update comes before it.
            self.tau[now, :q] = response[:, :q]
            increment = torch.cat([response[:, q:], self.tau[now, now]], dim=1)
            self.rho[now, :past] = previous + increment
            self.tau[now, q : past + q] = torch.linalg.solve_triangular(
                self.rho[:past, :past], increment, upper=False, left=False, unitriangular=True
            )
            self._carried[last] += signs.T
            tangent = tangent + remembered
        self._carried[now] = tangent.T / -self._aspect
        self._filled += q
        return self.rho[now, : self._filled]

    def blocks(self, matrix: Tensor) -> Tensor:
        """View ``tau`` or ``rho`` as ``(steps, steps, q, q)``."""
        return matrix.unflatten(0, (-1, self._width)).unflatten(2, (-1, self._width)).swapaxes(1, 2)

    def _truncate(self, tangents: Tensor) -> Tensor:
        """Shorten the rare tangents that would swamp a mean over all particles.

        A tangent grows exponentially while its particle sits where the loss curves downwards, so
        their lengths have a heavy tail. The limit rises as in truncated importance sampling
        (Ionides, 2008), which makes its bias vanish with the number of particles.
        """
        lengths = tangents.norm(dim=1, keepdim=True)
        mean = float(self._shares @ lengths)
        limit = _LONGEST_TANGENT * len(lengths) ** 0.5 * mean
        cut = float(self._shares @ (lengths - limit).clamp(min=0))
        if not cut > 0:
            return tangents
        self.truncated = max(self.truncated, cut / mean)
        return tangents * (limit / lengths).clamp(max=1)
