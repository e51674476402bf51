"""Weighted particles that come in twins: particle ``i`` and particle ``i + particles / 2``.

Twins share a row's features, label and weight, and get opposite Gaussian fluctuations, so whatever
is odd in the fluctuations cancels from every mean.
"""

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.theory.randomness import normal, sobol_normal

# Late in a run, the 1% of rows with the most extreme label noise hold most of the training error.
# Drawing the noise this much wider gives 17 times as many beyond three standard deviations.
_NOISE_SPREAD = 1.5
# Matching many moments on few draws would leave the draws far from Gaussian.
_DRAWS_PER_MATCHED_FIELD = 4


def draw_twins(
    rng: np.random.Generator, particles: int, columns: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Draw rows that are standard normal once weighted, with the label noise in column 0.

    Returns:
        The rows, ``particles`` rounded up to an even number, and their weights, of mean 1.
    """
    draws = sobol_normal(rng, (particles + 1) // 2, columns, dtype)
    weights = torch.exp((1 - _NOISE_SPREAD**2) / 2 * draws[:, 0].square())
    draws[:, 0] *= _NOISE_SPREAD
    return draws.repeat(2, 1), (weights / weights.mean()).repeat(2)


def resample(rng: np.random.Generator, weights: Tensor, rows: int) -> Tensor:
    """Pick particles that need no weights, repeating one or taking both twins only if it must."""
    pairs = len(weights) // 2
    first = torch.from_numpy(rng.permutation(pairs))
    order = torch.stack([first, first + pairs], dim=1).flatten()
    edges = weights[order].double().cumsum(0)
    marks = (torch.arange(rows, dtype=edges.dtype) + rng.random()) / rows * edges[-1]
    return order[torch.searchsorted(edges[:-1], marks)]


class GaussianFields:
    """A growing list of independent standard normal fields, each with one value per particle.

    Their weighted sample covariance is made exactly the identity. A training row's small residual
    is a difference of large terms, which magnifies any chance correlation between the fields.
    """

    def __init__(self, weights: Tensor, capacity: int, rng: np.random.Generator) -> None:
        pairs = len(weights) // 2
        self._shares = weights[:pairs] / pairs
        self._fields = weights.new_empty(capacity, pairs)
        self._rng = rng
        self._count = 0

    def extend(self, count: int) -> None:
        """Add ``count`` fields."""
        pairs = len(self._shares)
        earlier = self._fields[: self._count]
        new = normal(self._rng, count, pairs, dtype=earlier.dtype)
        if (self._count + count) * _DRAWS_PER_MATCHED_FIELD <= pairs:
            new -= (new * self._shares) @ earlier.T @ earlier
            root = torch.linalg.cholesky((new * self._shares) @ new.T)
            new = torch.linalg.solve_triangular(root, new, upper=False)
        self._fields[self._count : self._count + count] = new
        self._count += count

    def combine(self, coefficients: Tensor) -> Tensor:
        """Mix the fields by ``coefficients``, ``(q, fields)``, into ``(q, particles)``."""
        half = coefficients @ self._fields[: self._count]
        return torch.cat([half, -half], dim=1)
