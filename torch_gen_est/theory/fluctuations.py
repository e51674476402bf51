"""What a finite training set adds to the first layer: steps (S1) and (S2) of Definition 3.1."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.theory.particles import GaussianFields

# Directions below this share of a step's updates are dropped. What they would have fitted stays in
# the training error, so the share must be small beside a memorised row's residual.
_NEGLIGIBLE = 1e-3


class Fluctuations:
    """The history of the particles' updates ``Upsilon(s)``, and Gaussians of covariance ``Sigma``.

    Successive updates are nearly parallel, so ``Sigma = phi E[Upsilon Upsilon^T]`` is singular for
    all practical purposes and has no usable Cholesky factor. The updates are kept as coordinates
    in an orthonormal basis that grows only when they leave its span. Giving each basis vector one
    standard normal per particle turns the same coordinates into a square root of ``Sigma``.
    The basis is stored times the root of each particle's weight, so its products are plain sums.
    """

    def __init__(
        self, weights: Tensor, width: int, steps: int, aspect: float, rng: np.random.Generator
    ) -> None:
        """Make room for twin particles with these ``weights``, at ``aspect`` = phi = m / n."""
        size = steps * width
        self._basis = weights.new_empty(size, len(weights))
        self._gaussians = GaussianFields(weights, size, rng)
        self._coordinates = weights.new_zeros(size, size)
        self._root_weights = weights.sqrt()
        self._aspect = aspect
        self._rank = 0
        self._filled = 0

    def append(self, updates: Tensor) -> None:
        """Add one step's ``Upsilon``, ``(particles, q)``."""
        particles, width = updates.shape
        basis = self._basis[: self._rank]
        updates = updates.T.contiguous() * self._root_weights
        inside = updates @ basis.T / particles
        outside = (updates - inside @ basis).double()
        variances, axes = torch.linalg.eigh(outside @ outside.T / particles)
        keep = variances > _NEGLIGIBLE**2 * (variances.sum() + inside.double().square().sum())
        new = ((axes[:, keep] / variances[keep].sqrt()).T @ outside).to(basis.dtype)
        # Normalising magnified the rounding errors of the first projection.
        new -= new @ basis.T / particles @ basis

        added = slice(self._rank, self._rank + len(new))
        self._basis[added] = new
        self._gaussians.extend(len(new))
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
        coordinates = rho @ self._coordinates[: self._filled, : self._rank]
        root = math.sqrt(self._aspect) * coordinates
        pull = coordinates @ self._basis[: self._rank] / self._root_weights
        return self._gaussians.combine(root).T, root @ root.T, pull.T
