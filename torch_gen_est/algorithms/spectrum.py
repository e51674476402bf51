"""The features' covariance, as a few variance levels."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

SAMPLE_ROWS = 512
_LEVELS = 6


class Spectrum(NamedTuple):
    """``counts[j]`` directions of feature space have variance ``levels[j]``."""

    levels: list[float]
    counts: list[float]

    @property
    def effective_dimension(self) -> float:
        levels, counts = np.array(self.levels), np.array(self.counts)
        return float((counts @ levels) ** 2 / max(counts @ levels**2, 1e-300))


def fit(features: Tensor, gram: Tensor | None = None) -> Spectrum:
    """The population spectrum behind a sample of rows (m, n), each of the same length.

    The sample eigenvalues ``e`` are spread by the Marchenko-Pastur law. At every ridge ``z`` the
    sample's degrees of freedom, ``sum(e / (e + z))``, equal the population's at the larger ridge
    ``kappa = 1 / mean(1 / (e + z))``. The counts are fitted to those equations.
    ``gram`` is the rows' (m, m) products, if the caller has them already.
    """
    rows, columns = features.shape
    if rows == 0:
        return Spectrum([0.0], [1.0])
    if gram is None or rows > columns:
        gram = features @ features.T if rows <= columns else features.T @ features
    eigenvalues = np.zeros(rows)
    eigenvalues[: len(gram)] = torch.linalg.eigvalsh(gram.cpu().double()).numpy() / rows
    top = eigenvalues.max()
    eigenvalues[eigenvalues < 10 * torch.finfo(features.dtype).eps * top] = 0.0
    ridges = np.geomspace(1e-3 * np.median(eigenvalues[eigenvalues > 0]), 30 * top, 60)[:, None]
    kappa = 1 / np.mean(1 / (eigenvalues + ridges), axis=1)
    freedom = np.sum(eigenvalues / (eigenvalues + ridges), axis=1)
    levels = np.geomspace(kappa.min() / 30, top, 80)
    design = levels / (levels + kappa[:, None]) / freedom[:, None]
    scale = np.linalg.norm(design, axis=0)
    counts = nnls(design / scale, np.ones(len(design)), maxiter=100_000)[0] / scale
    return _coarsen(levels[counts > 0].tolist(), counts[counts > 0].tolist())


def _coarsen(levels: list[float], counts: list[float]) -> Spectrum:
    """Merge the closest levels, keeping the first two moments of the spectrum."""
    while len(levels) > _LEVELS:
        low = int(np.argmin(np.diff(np.log(levels))))
        pair = slice(low, low + 2)
        first = float(np.dot(counts[pair], levels[pair]))
        second = float(np.dot(counts[pair], np.square(levels[pair])))
        levels[pair], counts[pair] = [second / first], [first**2 / second]
    return Spectrum(levels, counts)
