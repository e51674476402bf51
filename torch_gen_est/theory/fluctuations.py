"""What a finite training set adds to the first layer: steps (S1) and (S2) of Definition 3.1."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.theory.randomness import normal

# A direction below this share of a step's updates carries under 0.01% of their variance.
_NEGLIGIBLE = 1e-2


class Fluctuations:
    """The history of the particles' updates ``Upsilon(s)``, and Gaussians of covariance ``Sigma``.

    Successive updates are nearly parallel, so ``Sigma = phi E[Upsilon Upsilon^T]`` is singular for
    all practical purposes and has no usable Cholesky factor. The updates are kept as coordinates
    in an orthonormal basis that grows only when they leave its span. Giving each basis vector one
    standard normal per particle turns the same coordinates into a square root of ``Sigma``.
    """

    def __init__(self, like: Tensor, steps: int, aspect: float, rng: np.random.Generator) -> None:
        """Make room for particles shaped like ``like``, at ``aspect`` = phi = m / n."""
        particles, width = like.shape
        size = steps * width
        self._basis = like.new_empty(size, particles)
        self._gaussians = like.new_empty(size, particles)
        self._coordinates = like.new_zeros(size, size)
        self._aspect = aspect
        self._rng = rng
        self._rank = 0
        self._filled = 0

    def append(self, updates: Tensor) -> None:
        """Add one step's ``Upsilon``, ``(particles, q)``."""
        particles, width = updates.shape
        basis = self._basis[: self._rank]
        updates = updates.T.contiguous()
        inside = updates @ basis.T / particles
        outside = (updates - inside @ basis).double()
        variances, axes = torch.linalg.eigh(outside @ outside.T / particles)
        keep = variances > _NEGLIGIBLE**2 * (variances.sum() + inside.double().square().sum())
        new = ((axes[:, keep] / variances[keep].sqrt()).T @ outside).to(basis.dtype)
        # Normalising magnified the rounding errors of the first projection.
        new -= new @ basis.T / particles @ basis

        added = slice(self._rank, self._rank + len(new))
        self._basis[added] = new
        self._gaussians[added] = normal(self._rng, *new.shape, dtype=new.dtype)
        now = slice(self._filled, self._filled + width)
        self._coordinates[now, : self._rank] = inside
        self._coordinates[now, added] = updates @ new.T / particles
        self._rank += len(new)
        self._filled += width

    def respond(self, rho: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Weigh the history by ``rho[t, 1:t]``, ``(q, t q)``.

        Returns:
            The Gaussian noise in every row's pre-activations, ``(particles, q)``; its covariance
            ``Omega[t, t]``; and the pull ``sum_s rho[t, s] Upsilon(s)`` that only a training row
            feels, ``(particles, q)``.
        """
        weights = rho @ self._coordinates[: self._filled, : self._rank]
        root = math.sqrt(self._aspect) * weights
        noise = root @ self._gaussians[: self._rank]
        return noise.T, root @ root.T, (weights @ self._basis[: self._rank]).T
