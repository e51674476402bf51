"""Gradient descent on the population risk: section 3.4."""

import torch
from torch import Tensor, nn

from torch_gen_est.base.arguments import whole_number
from torch_gen_est.theory.arguments import Link, Schedule, non_negative, rate_table
from torch_gen_est.theory.descent import Descent
from torch_gen_est.theory.randomness import stream
from torch_gen_est.theory.results import Trajectory


@torch.inference_mode(False)
@torch.enable_grad()
def population_descent(
    net: nn.Sequential,
    signal: Tensor,
    link: Link,
    noise_std: float,
    lr: Schedule,
    steps: int,
    particles: int = 20_000,
    seed: int = 0,
) -> Trajectory:
    """Predict gradient descent on unlimited Gaussian rows, the limit of large m / n.

    The arguments are those of :func:`state_evolution`, less ``samples``. The training error equals
    the test error, and the learned function has no noise: its ``signal`` is the first layer's
    weight.

    Raises:
        DivergenceError: If the run blows up at these rates.

    >>> from torch_gen_est import theory
    >>> data, net = theory.single_index(600), theory.gaussian_mlp(600, width=10)
    >>> run = theory.population_descent(net, data.signal, data.link, 0.5, [2.0, 0.2], steps=50)
    >>> bool(0.5**2 < run.test_error[-1] < 0.3)
    True
    """
    noise_std = non_negative("noise_std", noise_std)
    descent = Descent(net, signal, link, noise_std, particles, stream("particles", seed))
    schedule = rate_table(lr, whole_number("steps", steps), len(descent.layers))

    preactivations = descent.preactivations()
    width = preactivations.shape[1]
    no_noise = preactivations.new_zeros(width, width)
    errors = preactivations.new_empty(steps)
    snapshots = []
    for step, rates in enumerate(schedule):
        # Label noise has mean zero, so it drops out of the population's gradient.
        descent.step(preactivations, descent.target, rates)
        preactivations = descent.preactivations()
        errors[step] = descent.test_error(preactivations)
        snapshots.append(descent.snapshot(no_noise))
    return Trajectory(train_error=errors.clone(), test_error=errors, _snapshots=snapshots)
