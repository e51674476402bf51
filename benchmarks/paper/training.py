"""Real gradient descent in plain PyTorch: the truth that estimates and predictions are held to."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_gen_est.theory import DataModel

_TEST_SEEDS = 1_000_000  # Added to a run's seed, so that no run trains on another's test rows.


@dataclass(frozen=True)
class Run:
    """One training run. Tensors hold one entry after each step."""

    net: nn.Sequential
    train_error: Tensor
    test_error: Tensor
    distance: Tensor
    output_std: Tensor
    first_weight: Tensor


def linear_layers(net: nn.Sequential) -> list[nn.Linear]:
    return [module for module in net if isinstance(module, nn.Linear)]


def half_mse(outputs: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.mse_loss(outputs, labels) / 2


def sgd(net: nn.Sequential, rates: Sequence[float]) -> torch.optim.SGD:
    """Return plain SGD with one rate for each Linear layer."""
    layers = zip(linear_layers(net), rates, strict=True)
    return torch.optim.SGD([{"params": layer.parameters(), "lr": rate} for layer, rate in layers])


def train(
    net: nn.Sequential,
    data: DataModel,
    samples: int,
    rates: Sequence[float],
    steps: int,
    seed: int,
    test_rows: int = 2000,
    decay: Callable[[int], float] = lambda step: 1.0,
) -> Run:
    """Train a copy of ``net`` on ``data.sample(samples, seed)`` and score it on new rows."""
    start, net = linear_layers(net), copy.deepcopy(net)
    layers = linear_layers(net)
    optimizer = sgd(net, rates)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
    x, y = data.sample(samples, seed)
    x_new, y_new = data.sample(test_rows, _TEST_SEEDS + seed)

    records = []
    loss = half_mse(net(x), y)
    for _ in range(steps):
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()
        loss = half_mse(net(x), y)
        with torch.no_grad():
            outputs = net(x_new)
            moved = [(a.weight - b.weight).norm() for a, b in zip(layers, start, strict=True)]
            errors = 2 * loss, 2 * half_mse(outputs, y_new)
            records.append((*errors, torch.stack(moved), outputs.std(), layers[0].weight.clone()))
    return Run(net, *(torch.stack(column) for column in zip(*records, strict=True)))


def mean_of(runs: Sequence[Run], field: str) -> Tensor:
    """Average one of ``Run``'s tensors over runs."""
    return torch.stack([getattr(run, field) for run in runs]).mean(0)
