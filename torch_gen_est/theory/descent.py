"""The part of a training run that is the same on every data set."""

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torch_gen_est.base.arguments import whole_number
from torch_gen_est.theory.arguments import Link, apply_link, signal_tensor
from torch_gen_est.theory.network import copy_mlp
from torch_gen_est.theory.particles import draw_twins
from torch_gen_est.theory.randomness import sobol_normal
from torch_gen_est.theory.results import Snapshot

# A run has diverged once an error is this many times the labels' or the initial error's size.
_BLOW_UP = 1e4
_PARTICLES_PER_DIMENSION = 10


class DivergenceError(ArithmeticError):
    """The predicted training run blows up."""


class Descent:
    """The upper layers (the paper's V) and the first layer's mean (D), trained on particles.

    The mean stays in the span of the signal and the initial weights, so a particle needs only a
    row's coordinates in that span, however many features there are. The mean moves by
    ``-lr * E[pre_gradient features^T]``. By Stein's lemma that is step (S4) of Definition 3.1,
    in a form that needs no derivative of the link.

    Attributes:
        index: Each particle's ``signal @ x``.
        target: Its noiseless label, ``(particles, 1)``.
        unit_noise: Its label noise at standard deviation 1, ``(particles, 1)``.
        weights: Its weight in every mean over the particles, ``(particles,)``; they average 1.
    """

    def __init__(
        self,
        net: nn.Sequential,
        signal: Tensor,
        link: Link,
        noise_std: float,
        particles: int,
        rng: np.random.Generator,
        *,
        twins: bool = False,
    ) -> None:
        """Draw the particles: as weighted ``twins`` if fluctuations will be added to them."""
        network = copy_mlp(net)
        self.layers = [module for module in network if isinstance(module, nn.Linear)]
        self._head = nn.Sequential(*list(network)[1:])
        self._noise_variance = noise_std**2
        self._initial = [layer.weight.detach().clone() for layer in self.layers]
        weight = self._initial[0]
        signal = signal_tensor(signal).to(weight.dtype)
        if signal.shape[-1] != weight.shape[1]:
            raise ValueError(
                f"signal has shape {tuple(signal.shape)} but net takes n = {weight.shape[1]} "
                "features; pass shape (n,), or (k, n) for k indices"
            )
        self._basis = torch.linalg.qr(torch.vstack([signal, weight]).T).Q.T
        dimension = len(self._basis)
        particles = whole_number("particles", particles, _PARTICLES_PER_DIMENSION * dimension)
        if twins:
            draws, self.weights = draw_twins(rng, particles, 1 + dimension, weight.dtype)
        else:
            draws = sobol_normal(rng, particles, 1 + dimension, weight.dtype)
            self.weights = weight.new_ones(particles)
        self.unit_noise, self._features = draws[:, :1].contiguous(), draws[:, 1:].contiguous()
        self.index = torch.inner(self._features, signal @ self._basis.T)
        with torch.random.fork_rng(devices=[]):
            self.target = apply_link(link, self.index)

        self._start = self._mean = weight @ self._basis.T
        bias = self.layers[0].bias
        self._bias = weight.new_zeros(len(weight)) if bias is None else bias.detach()
        self._step = 0
        self._error_scale = self._noise_variance + max(
            self._squared_error(self.preactivations(), self.target),
            self._mean_square(self.target),
        )

    def preactivations(self) -> Tensor:
        """Return the mean first layer's output for each particle, ``(particles, q)``."""
        return torch.addmm(self._bias, self._features, self._mean.T)

    def step(
        self, preactivations: Tensor, labels: Tensor, rates: list[float]
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Take one gradient step on particles whose first layer gives ``preactivations``.

        Returns:
            Each particle's pre-gradient (the gradient of its half squared error in its
            pre-activations), and a function that multiplies each row of a tensor by that
            particle's Hessian. Both belong to the weights before the step.
        """
        # Update a copy: earlier snapshots and the Hessian's graph still need the old weights.
        before, self._head = self._head, copy.deepcopy(self._head)
        leaf = preactivations.detach().requires_grad_()
        loss = self.weights @ (before(leaf.clone()) - labels).square()[:, 0] / 2
        trained = [parameter for parameter in before.parameters() if parameter.requires_grad]
        weighted, *gradients = torch.autograd.grad(loss, [leaf, *trained], create_graph=True)
        pre_gradient = weighted / self.weights[:, None]

        with torch.no_grad():
            upper = [module for module in self._head if isinstance(module, nn.Linear)]
            self.layers = [self.layers[0], *upper]
            remaining = iter(gradients)
            for layer, rate in zip(upper, rates[1:], strict=True):
                for parameter in layer.parameters():
                    if parameter.requires_grad:
                        parameter.sub_(rate / len(leaf) * next(remaining))
            first = self.layers[0]
            if first.bias is not None and first.bias.requires_grad:
                self._bias = self._bias - rates[0] * weighted.mean(0)
            rate = self.first_rate(rates)
            self._mean = self._mean - rate / len(leaf) * (weighted.T @ self._features)
        self._step += 1

        def curvature(directions: Tensor) -> Tensor:
            return torch.autograd.grad(pre_gradient, leaf, directions, retain_graph=True)[0]

        return pre_gradient.detach(), curvature

    def first_rate(self, rates: list[float]) -> float:
        """Return the rate at which the first layer's weight moves: zero if it is frozen."""
        return rates[0] if self.layers[0].weight.requires_grad else 0.0

    def train_error(self, preactivations: Tensor, labels: Tensor) -> float:
        """Return the mean squared error against the given labels."""
        return self._bounded("training", self._squared_error(preactivations, labels))

    def test_error(self, preactivations: Tensor) -> float:
        """Return the mean squared error against labels with fresh noise."""
        error = self._squared_error(preactivations, self.target) + self._noise_variance
        return self._bounded("test", error)

    @torch.no_grad()
    def snapshot(self, noise_covariance: Tensor) -> Snapshot:
        """Record the network as it stands, given the first layer's covariance about its mean."""
        first = ((self._mean - self._start).square().sum() + noise_covariance.trace()).sqrt()
        upper = [
            (layer.weight - initial).norm()
            for layer, initial in zip(self.layers[1:], self._initial[1:], strict=True)
        ]
        distance = torch.stack([first, *upper])
        return Snapshot(self._mean, self._basis, self._bias, self._head, noise_covariance, distance)

    @torch.no_grad()
    def _squared_error(self, preactivations: Tensor, labels: Tensor) -> float:
        return self._mean_square(self._head(preactivations.clone()) - labels)

    def _mean_square(self, column: Tensor) -> float:
        return (self.weights * column[:, 0].square()).mean().item()

    def _bounded(self, name: str, error: float) -> float:
        if not math.isfinite(error) or error > _BLOW_UP * self._error_scale:
            raise DivergenceError(
                f"the predicted run diverges: its {name} error is {error:.3g} after step "
                f"{self._step}, on a problem of size {self._error_scale:.3g}. Lower lr; the upper "
                "layers usually go unstable first, and lr takes one rate per layer"
            )
        return error
