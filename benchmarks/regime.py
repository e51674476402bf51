"""How far each method is from 20-fold cross-validation by retraining, under SGD.

python -m benchmarks.regime FOLDER [--cases CASE ...] [--methods METHOD ...] [--seeds SEED ...]

FOLDER holds NAME.npz files with arrays X and y. Every target is standardised and fitted by squared
error, class labels too, on 400 standardised rows. The case "wide" needs no data: it is the paper's
setting with a width of half the row count.
"""

import argparse
import copy
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.runs import independent, mlp, quiet
from torch_gen_est import EstimateWarning, Tracker

ROWS, WIDTH, STEPS, FOLDS = 400, 8, 600, 20


@dataclass(frozen=True)
class Problem:
    """A two-layer network, its rows, and each epoch's batches of row indices."""

    net: nn.Sequential
    x: Tensor
    y: Tensor
    epochs: list[Sequence[Tensor]]
    rates: tuple[float, float]
    momentum: float
    loss: Callable[..., Tensor] = F.mse_loss

    def optimizer(self, first: Any, second: Any) -> torch.optim.SGD:
        groups = [{"params": first, "lr": self.rates[0]}, {"params": second, "lr": self.rates[1]}]
        return torch.optim.SGD(groups, momentum=self.momentum)


def real(
    path: Path, seed: int, activation: Callable[[], nn.Module] = nn.Tanh, batch: int = ROWS
) -> Problem:
    """The rate is 0.02, or less where the largest variance would make training unstable."""
    generator = torch.Generator().manual_seed(seed)
    with np.load(path) as arrays:
        rows = torch.randperm(len(arrays["y"]), generator=generator)[:ROWS]
        x, y = (standardise(torch.tensor(arrays[name])[rows].float()) for name in "Xy")
    rate = min(0.02, len(x) / float(torch.linalg.matrix_norm(x, 2)) ** 2) * (batch / ROWS) ** 0.5
    count = STEPS * batch // ROWS
    epochs = [torch.randperm(len(x), generator=generator).split(batch) for _ in range(count)]
    net = mlp([x.shape[1], WIDTH, 1], activation, seed)
    return Problem(net, x, y.reshape(-1, 1), list(epochs), (rate, rate), 0.9)


def logistic(path: Path, seed: int) -> Problem:
    """Is the target above its mean? The loss has an eighth of the curvature of squared error."""
    problem = real(path, seed)
    rate, loss = 4 * problem.rates[0], F.binary_cross_entropy_with_logits
    return replace(problem, y=(problem.y > 0).float(), rates=(rate, rate), loss=loss)


def wide(seed: int) -> Problem:
    """Section 6.4.1. The paper's loss has a half, and its last layer is stable at a rate of 2/q."""
    torch.manual_seed(seed)
    net = nn.Sequential(
        nn.Linear(600, 150, bias=False), nn.Sigmoid(), nn.Linear(150, 1, bias=False)
    )
    for weight in net.parameters():
        nn.init.normal_(weight, std=weight.shape[1] ** -0.5)
    x, y = independent(300, 600, seed + 1000)
    return Problem(net, x, y, [[torch.arange(300)]] * 50, (1.0, 1 / 150), 0.0)


def standardise(values: Tensor) -> Tensor:
    spread = values.std(0)
    return (values - values.mean(0)) / torch.where(spread > 0, spread, 1)


def cross_validate(problem: Problem) -> Tensor:
    """Retrain once per fold, all at once. The first layer moves within the span of the rows."""
    (first, activation, second), x, y = problem.net, problem.x, problem.y[:, 0]
    folds = torch.arange(len(x)) % FOLDS
    kept = (folds != torch.arange(FOLDS)[:, None]).float()
    gram = x @ x.T + float(first.bias is not None)
    hidden, weight, *bias = (
        value.detach().expand(FOLDS, *value.shape).clone().requires_grad_()
        for value in (first(x).T, *second.parameters())
    )
    optimizer = problem.optimizer([hidden], [weight, *bias])

    def losses() -> Tensor:
        outputs = (weight @ activation(hidden))[:, 0] + sum(bias)
        return problem.loss(outputs, y.expand_as(outputs), reduction="none")

    errors = []
    for batches in problem.epochs:
        for batch in batches:
            weights = kept * torch.zeros(len(x)).index_fill_(0, batch, 1)
            optimizer.zero_grad()
            (losses() * F.normalize(weights, p=1)).sum().backward()
            hidden.grad = hidden.grad[..., batch] @ gram[batch]
            optimizer.step()
        errors.append(losses().detach()[folds, torch.arange(len(x))].mean())
    return torch.stack(errors)


def estimate(problem: Problem, method: Any) -> tuple[Tensor, str | None]:
    """The package's curve, and the method that gave it."""

    def step(model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
        return problem.loss(model(batch[0]), batch[1])

    net = copy.deepcopy(problem.net)
    optimizer = problem.optimizer(net[0].parameters(), net[2].parameters())
    tracker, errors = Tracker(net, optimizer, step, method), []
    for batches in problem.epochs:
        for rows in batches:
            batch = problem.x[rows], problem.y[rows]
            with tracker.batch(batch):
                optimizer.zero_grad()
                step(net, batch).backward()
                optimizer.step()
        errors.append(tracker.end_epoch()["est_test_error"])
    return torch.tensor(errors), tracker.active_method


def measure(name: str, problems: Sequence[Problem], methods: Sequence[str]) -> dict[str, float]:
    """Print one row of the table. Returns each method's mean distance."""
    references = torch.stack([cross_validate(problem) for problem in problems])
    cells, distances = [], {}
    for method in methods:
        start = time.process_time()
        curves, used = zip(*(estimate(problem, method) for problem in problems), strict=True)
        took = (time.process_time() - start) / len(problems)
        gaps = 100 * (torch.stack(curves) / references - 1)
        distances[method], biases = float(gaps.abs().mean()), gaps.mean(1)
        error = f" ± {biases.std() / len(biases) ** 0.5:.1f}" if len(biases) > 1 else ""
        choice = f", {'/'.join(sorted(set(used)))}" if method == "auto" else ""
        cells.append(f"{distances[method]:.1f} ({biases.mean():+.1f}{error}), {took:.1f} s{choice}")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return distances


CASES: dict[str, Callable[[Path, int], Problem]] = {
    "memorised": real,
    "relu": partial(real, activation=nn.ReLU),
    "batches": partial(real, batch=50),
    "logistic": logistic,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    methods = ["onsager", "auto", "folds"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    cases = [*CASES, "wide"]
    parser.add_argument("--cases", nargs="+", choices=cases, default=["memorised", "wide"])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(4))
    options = parser.parse_args()
    paths = sorted(options.folder.glob("*.npz"))
    if not paths and options.cases != ["wide"]:
        parser.error(f"{options.folder} holds no .npz files")
    quiet()
    warnings.filterwarnings("ignore", ".*outside the regime", EstimateWarning)
    print("Mean distance along the curve in % (mean bias ± its standard error), time of one fit")
    for case in options.cases:
        print(
            f"\n| {case} | {' | '.join(options.methods)} |\n|{'---|' * (len(options.methods) + 1)}"
        )
        if case == "wide":
            measure("q/m = 0.5", [wide(seed) for seed in options.seeds], options.methods)
            continue
        rows = [
            measure(
                path.stem,
                [CASES[case](path, seed) for seed in options.seeds],
                options.methods,
            )
            for path in paths
        ]
        for name, summary in (("median", statistics.median), ("worst", max)):
            cells = [f"{summary([row[method] for row in rows]):.1f}" for method in options.methods]
            print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
