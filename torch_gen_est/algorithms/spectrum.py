"""The features' covariance, as a few variance levels."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

# The spectrum is fitted to at most this many rows, as the cost grows with the cube of their count.
SAMPLE_ROWS = 512
# The recursion keeps a response for each level, so the fit is merged down to this many.
MOST_LEVELS = 6
# The fit has one equation for each ridge, and one unknown count for each candidate level.
_RIDGES = 60
_CANDIDATE_LEVELS = 80


class Spectrum(NamedTuple):
    """``counts[j]`` directions of feature space have variance ``levels[j]``."""

    levels: list[float]
    counts: list[float]

    @property
    def effective_dimension(self) -> float:
        """``trace(S)**2 / trace(S @ S)`` for the covariance S, or 0 if there is no variance."""
        levels, counts = np.array(self.levels), np.array(self.counts)
        return float((counts @ levels) ** 2 / max(counts @ levels**2, 1e-300))


def fit(features: Tensor, gram: Tensor | None = None) -> Spectrum:
    """Estimate the population's spectrum from a sample of rows (m, n), all of the same length.

    The sample's eigenvalues ``e`` are not the population's: the Marchenko-Pastur law spreads them.
    But at every ridge ``z`` the sample's degrees of freedom, ``sum(e / (e + z))``, equal the
    population's at the larger ridge ``kappa = 1 / mean(1 / (e + z))``. The counts are fitted to
    those equations, by non-negative least squares on their relative errors.

    ``gram`` holds the rows' (m, m) inner products, if the caller has them already.
    """
    if len(features) == 0:
        return Spectrum(levels=[0.0], counts=[1.0])
    eigenvalues = _sample_eigenvalues(features, gram)
    largest = eigenvalues.max()
    median = np.median(eigenvalues[eigenvalues > 0])
    ridges = np.geomspace(1e-3 * median, 30 * largest, _RIDGES)[:, None]
    kappa = 1 / np.mean(1 / (eigenvalues + ridges), axis=1)
    freedom = np.sum(eigenvalues / (eigenvalues + ridges), axis=1)

    # An entry of the design is the share of a ridge's freedom that one direction of a level gives.
    levels = np.geomspace(kappa.min() / 30, largest, _CANDIDATE_LEVELS)
    design = levels / (levels + kappa[:, None]) / freedom[:, None]
    column_norms = np.linalg.norm(design, axis=0)
    scaled_counts, _ = nnls(design / column_norms, np.ones(_RIDGES), maxiter=100_000)
    counts = scaled_counts / column_norms
    used = counts > 0
    return _coarsen(levels[used].tolist(), counts[used].tolist())


def _sample_eigenvalues(features: Tensor, gram: Tensor | None) -> np.ndarray:
    """Return the m eigenvalues of ``X X^T / m``, with zero for those that are only rounding."""
    rows, columns = features.shape
    if rows > columns:
        gram = features.T @ features  # This is smaller, and has the same non-zero eigenvalues.
    elif gram is None:
        gram = features @ features.T
    eigenvalues = np.zeros(rows)
    eigenvalues[: len(gram)] = torch.linalg.eigvalsh(gram.cpu().double()).numpy() / rows
    rounding = 10 * torch.finfo(features.dtype).eps * eigenvalues.max()
    eigenvalues[eigenvalues < rounding] = 0.0
    return eigenvalues


def _coarsen(levels: list[float], counts: list[float]) -> Spectrum:
    """Merge the ascending levels that are closest in ratio, keeping the first two moments."""
    while len(levels) > MOST_LEVELS:
        lower = int(np.argmin(np.diff(np.log(levels))))
        pair = slice(lower, lower + 2)
        first_moment = float(np.dot(counts[pair], levels[pair]))
        second_moment = float(np.dot(counts[pair], np.square(levels[pair])))
        levels[pair] = [second_moment / first_moment]
        counts[pair] = [first_moment**2 / second_moment]
    return Spectrum(levels, counts)
