"""Plan a run before collecting data: how many rows reach a test error, and when to stop.

The state evolution predicts the test error after every step for any number of rows, so a
bisection finds the fewest that reach the target. Real training runs then check the plan.
"""

import argparse
import copy
from collections.abc import Sequence

import torch
from torch import nn

from torch_gen_est import theory

RATES = [2.0, 0.2]


def plan(net: nn.Sequential, data: theory.DataModel, target: float, steps: int) -> tuple[int, int]:
    """Return the fewest rows, to within 5%, that reach ``target``, and the step to stop at."""
    problem = net, data.signal, data.link, data.noise_std
    floor = theory.population_descent(*problem, RATES, steps).test_error.min()
    print(f"unlimited rows: test error {floor:.3f}")
    if target <= 1.01 * floor:
        raise SystemExit(f"{target} is out of reach in {steps} steps; raise --target or --steps")

    too_few, enough, stop = 0, 0, 0
    while not enough or enough - too_few > max(1, 0.05 * enough):
        samples = (too_few + enough) // 2 if enough else max(2 * too_few, len(data.signal))
        try:
            errors = theory.state_evolution(*problem, samples, RATES, steps).test_error
        except theory.DivergenceError:
            print(f"{samples:>9} rows: diverges")
            too_few = samples
            continue
        best = int(errors.argmin()) + 1
        print(f"{samples:>9} rows: test error {errors.min():.3f} after step {best}")
        if errors.min() <= target:
            enough, stop = samples, best
        else:
            too_few = samples
    return enough, stop


def carry_out(
    net: nn.Sequential, data: theory.DataModel, samples: int, stop: int, seed: int
) -> float:
    """Train a copy of ``net`` as planned, and return its error on new rows."""
    net = copy.deepcopy(net)
    groups = zip(net.parameters(), RATES, strict=True)
    optimizer = torch.optim.SGD([{"params": [weight], "lr": rate} for weight, rate in groups])
    x, y = data.sample(samples, seed=2 * seed)
    for _ in range(stop):
        optimizer.zero_grad()
        (nn.functional.mse_loss(net(x), y) / 2).backward()
        optimizer.step()
    x, y = data.sample(10_000, seed=2 * seed + 1)
    return nn.functional.mse_loss(net(x), y).item()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=float, default=0.4, help="the test error to reach")
    parser.add_argument("--features", type=int, default=600)
    parser.add_argument("--steps", type=int, default=40, help="the most steps to consider")
    args = parser.parse_args(argv)
    if not args.target > 0 or min(args.features, args.steps) < 1:
        parser.error("--target, --features and --steps must be positive")

    data = theory.single_index(args.features, noise_std=0.5)
    net = theory.gaussian_mlp(args.features, width=10)
    samples, stop = plan(net, data, args.target, args.steps)
    print(f"Plan: collect {samples} rows and stop after step {stop}.")
    errors = torch.tensor([carry_out(net, data, samples, stop, seed) for seed in range(10)])
    print(f"Ten real runs: test error {errors.mean():.3f}, standard deviation {errors.std():.3f}")


if __name__ == "__main__":
    main()
