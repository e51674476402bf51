"""The state evolution: Definition 3.1 and the errors of section 4.1."""

import torch
from torch import Tensor, nn

from torch_gen_est.base.arguments import whole_number
from torch_gen_est.theory.arguments import Link, Schedule, non_negative, rate_table
from torch_gen_est.theory.descent import Descent, DivergenceError
from torch_gen_est.theory.fluctuations import Fluctuations
from torch_gen_est.theory.onsager import OnsagerMatrices
from torch_gen_est.theory.particles import resample
from torch_gen_est.theory.randomness import stream
from torch_gen_est.theory.results import StateEvolution

_KEPT_PARTICLES = 4096
# Stable runs keep rho near 1 or below. Saturating units can hide its blow-up from the errors.
_LARGEST_RHO = 10.0
# Truncation must not hide it either: what is cut off may not outweigh what is kept.
_MOST_TRUNCATED = 0.5


@torch.inference_mode(False)
@torch.enable_grad()
def state_evolution(
    net: nn.Sequential,
    signal: Tensor,
    link: Link,
    noise_std: float,
    samples: int,
    lr: Schedule,
    steps: int,
    particles: int = 20_000,
    seed: int = 0,
) -> StateEvolution:
    """Predict full-batch gradient descent on ``samples`` rows, without drawing any.

    Rows have independent features of mean 0 and variance 1, and labels
    ``link(signal @ x) + noise_std * N(0, 1)``. The loss is half the mean squared error, so
    ``F.mse_loss`` at rate ``r`` is ``lr=2 * r`` here. The prediction is the limit of many rows
    and features at a fixed ratio and a fixed width.

    Args:
        net: An MLP with smooth activations and one output, at its initial weights. It is left
            unchanged. Parameters that do not require gradients are not trained.
        signal: The paper's mu, ``(n,)``; or ``(k, n)`` for a multi-index model.
        link: Maps the indices, ``(rows,)`` or ``(rows, k)``, to noiseless labels, ``(rows,)``.
        noise_std: The standard deviation of the label noise.
        samples: The number of training rows, the paper's m.
        lr: One rate, a sequence with one per ``nn.Linear``, or a function that maps the number
            of steps already taken to either.
        steps: The number of gradient steps.
        particles: The Monte Carlo sample size. Memory grows as ``particles * steps * q`` for a
            first layer of width q, and time as ``particles * (steps * q)^2``. The sampling error
            grows with the steps; a second ``seed`` shows its size.
        seed: Seeds the particles.

    Raises:
        DivergenceError: If the run blows up at these rates.

    >>> from torch_gen_est import theory
    >>> data, net = theory.single_index(600), theory.gaussian_mlp(600, width=10)
    >>> run = theory.state_evolution(net, data.signal, data.link, 0.5, 300, [2.0, 0.2], steps=10)
    >>> bool(run.train_error[-1] < run.test_error[-1])
    True
    """
    noise_std = non_negative("noise_std", noise_std)
    samples, steps = whole_number("samples", samples), whole_number("steps", steps)
    rng = stream("particles", seed)
    descent = Descent(net, signal, link, noise_std, particles, rng, twins=True)
    schedule = rate_table(lr, steps, len(descent.layers))
    aspect = samples / descent.layers[0].in_features
    labels = descent.target + noise_std * descent.unit_noise

    train = descent.preactivations()
    width = train.shape[1]
    onsager = OnsagerMatrices(descent.weights, width, steps, aspect, rng)
    fluctuations = Fluctuations(descent.weights, width, steps, aspect, rng)
    errors = train.new_empty(2, steps)
    rows = resample(
        stream("kept particles", seed), descent.weights, min(particles, _KEPT_PARTICLES)
    )
    kept = train.new_empty(2, steps, len(rows), width)
    snapshots = []
    for step, rates in enumerate(schedule):
        pre_gradient, curvature = descent.step(train, labels, rates)
        rate = descent.first_rate(rates)
        updates = rate / aspect * pre_gradient
        if not updates.isfinite().all():
            raise DivergenceError(
                f"the predicted run diverges: its gradients overflow in step {step + 1}. Lower lr"
            )
        fluctuations.append(updates)
        rho = onsager.advance(curvature, rate)
        if not rho.abs().max() < _LARGEST_RHO:
            raise DivergenceError(
                f"the predicted run diverges: by step {step + 1} the first layer amplifies a "
                f"change in an earlier gradient {rho.abs().max():.3g} times. Lower lr"
            )
        if onsager.truncated > _MOST_TRUNCATED:
            raise DivergenceError(
                f"the predicted run diverges on some rows: by step {step + 1} a few particles "
                f"carry over {onsager.truncated:.0%} of the first layer's response. Lower lr"
            )
        noise, covariance, pull = fluctuations.respond(rho)
        test = descent.preactivations() + noise
        train = test - pull

        errors[0, step] = descent.train_error(train, labels)
        errors[1, step] = descent.test_error(test)
        kept[0, step], kept[1, step] = train[rows], test[rows]
        snapshots.append(descent.snapshot(covariance))

    return StateEvolution(
        train_error=errors[0],
        test_error=errors[1],
        _snapshots=snapshots,
        tau=onsager.blocks(onsager.tau),
        rho=onsager.blocks(onsager.rho),
        index=descent.index[rows],
        train_preactivations=kept[0],
        test_preactivations=kept[1],
    )
