"""Seeded random numbers that leave the global generators alone."""

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.arguments import whole_number


def stream(purpose: str, seed: int) -> np.random.Generator:
    """Return a generator that is independent of every other purpose's, even at the same seed.

    The theory needs the signal, the initial weights and the rows to be independent. From one
    stream, ``seed=0`` everywhere would make the signal a row of the first layer.
    """
    return np.random.default_rng([*purpose.encode(), whole_number("seed", seed, least=0)])


def normal(rng: np.random.Generator, *shape: int, dtype: torch.dtype) -> Tensor:
    """Draw standard normal numbers, the same ones for every ``dtype``."""
    return torch.from_numpy(rng.standard_normal(shape, dtype=np.float32)).to(dtype)


def sobol_normal(rng: np.random.Generator, rows: int, columns: int, dtype: torch.dtype) -> Tensor:
    """Draw standard normal rows from a scrambled Sobol sequence, whose means converge faster."""
    engine = torch.quasirandom.SobolEngine(columns, scramble=True, seed=int(rng.integers(2**31)))
    uniform = engine.draw(rows, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
    return torch.special.ndtri(uniform).to(dtype)
