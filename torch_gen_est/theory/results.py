"""What the theory predicts. Entry ``t - 1`` of a tensor over steps holds after step ``t``."""

import copy
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_gen_est.base.arguments import whole_number
from torch_gen_est.theory.randomness import normal, stream


@dataclass(frozen=True, eq=False)
class LearnedFunction:
    """The trained network in law: ``f(x) ~ link(signal @ x + bias + N(0, noise_covariance))``.

    Attributes:
        signal: The effective signal, ``(q, n)``: the first layer's mean over training sets.
        bias: The first layer's bias, ``(q,)``; zero if it has none.
        link: The effective link: the modules above the first layer, at their predicted weights.
        noise_covariance: ``Omega[t, t]``, ``(q, q)``; zero in the large-sample regime.
    """

    signal: Tensor
    bias: Tensor
    link: nn.Sequential
    noise_covariance: Tensor

    def sample_outputs(self, x: Tensor, seed: int = 0) -> Tensor:
        """Draw the network's outputs, ``(rows, 1)``, on new rows ``x``, ``(rows, n)``."""
        features = self.signal.shape[1]
        if x.ndim != 2 or x.shape[1] != features:
            raise ValueError(f"x must have shape (rows, {features}), got {tuple(x.shape)}")
        mean = x.to(self.signal) @ self.signal.T + self.bias
        return self.link(mean + self._noise("outputs", len(x), seed))

    def sample_weight(self, seed: int = 0) -> Tensor:
        """Draw the first layer's trained weight, ``(q, n)``: the paper's ``Delta / sqrt(n)``."""
        features = self.signal.shape[1]
        return self.signal + self._noise("weight", features, seed).T / math.sqrt(features)

    def _noise(self, purpose: str, rows: int, seed: int) -> Tensor:
        variances, axes = torch.linalg.eigh(self.noise_covariance)
        draws = normal(stream(purpose, seed), rows, len(axes), dtype=axes.dtype)
        return (draws * variances.clamp(min=0).sqrt()) @ axes.T


class Snapshot(NamedTuple):
    """The network after one step; the first layer's mean is ``coordinates @ basis``."""

    coordinates: Tensor
    basis: Tensor
    bias: Tensor
    head: nn.Sequential
    noise_covariance: Tensor
    distance: Tensor


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A predicted training run.

    Attributes:
        train_error: The mean squared error on the training rows, ``(steps,)``, with no half.
        test_error: The same on new rows, label noise included.
    """

    train_error: Tensor
    test_error: Tensor
    _snapshots: list[Snapshot] = field(repr=False)

    @property
    def distance(self) -> Tensor:
        """The Frobenius distance of each layer's weight from its start, ``(steps, layers)``."""
        return torch.stack([snapshot.distance for snapshot in self._snapshots])

    @property
    def upper_weights(self) -> list[Tensor]:
        """The paper's V: for each ``nn.Linear`` after the first, ``(steps, out, in)``."""
        by_step = [
            [layer.weight.detach() for layer in snapshot.head if isinstance(layer, nn.Linear)]
            for snapshot in self._snapshots
        ]
        return [torch.stack(weights) for weights in zip(*by_step, strict=True)]

    def learned_function(self, step: int | None = None) -> LearnedFunction:
        """Return the function learned after ``step`` steps, by default all of them (section 5)."""
        steps = len(self._snapshots)
        step = steps if step is None else whole_number("step", step)
        if step > steps:
            raise ValueError(f"step must be at most {steps}, the length of this run, got {step}")
        snapshot = self._snapshots[step - 1]
        return LearnedFunction(
            signal=snapshot.coordinates @ snapshot.basis,
            bias=snapshot.bias.clone(),
            link=copy.deepcopy(snapshot.head).requires_grad_(False),
            noise_covariance=snapshot.noise_covariance.clone(),
        )


@dataclass(frozen=True, eq=False)
class StateEvolution(Trajectory):
    """A predicted training run on finitely many rows.

    The last three attributes are joint samples, of up to 4,096 rows.

    Attributes:
        tau: The Onsager matrices ``tau[t, s]``, ``(steps, steps, q, q)``, zero for ``s > t``.
        rho: The Onsager matrices ``rho[t, s]``, likewise.
        index: ``signal @ x``, ``(rows,)`` or ``(rows, k)``.
        train_preactivations: The first layer's output on a training row (the paper's Theta),
            ``(steps, rows, q)``.
        test_preactivations: Its output had the row been left out (the paper's U), likewise.
    """

    tau: Tensor = field(repr=False)
    rho: Tensor = field(repr=False)
    index: Tensor = field(repr=False)
    train_preactivations: Tensor = field(repr=False)
    test_preactivations: Tensor = field(repr=False)
