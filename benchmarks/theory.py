"""Hold the theory's predictions to real training runs, on one core."""

import argparse
import resource
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from benchmarks.paper.estimation import fit
from benchmarks.paper.experiments import Case
from benchmarks.paper.training import train
from benchmarks.runs import quiet
from torch_gen_est import theory

PAPER = Case("Section 6.2", steps=70, noise_std=0.5, first_lr=2, upper_lr=0.2)

Table = Iterator[Sequence[object]]
"""A header, then the rows."""


def speed(case: Case = PAPER, runs: int = 120) -> Table:
    """Time one prediction against the training runs whose mean it gives."""
    yield "Work", "CPU seconds", "Peak memory of the process"
    start = time.process_time()
    case.predict()
    seconds = time.process_time() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    yield f"state evolution, {case.steps} steps", f"{seconds:.1f}", f"{peak / 1e9:.2f} GB"

    problem = case.net(), case.data(), case.samples, case.rates, case.steps
    for test_rows in (2000, 2):
        start = time.process_time()
        for seed in range(runs):
            train(*problem, seed, test_rows)
        yield f"{runs} runs, {test_rows} test rows", f"{time.process_time() - start:.1f}", ""


def accuracy(
    sizes: Sequence[tuple[int, int, int, int]] = (
        (1000, 500, 2, 1600),
        (1000, 500, 3, 400),
        (1000, 2000, 2, 100),
        (1000, 2000, 3, 100),
        (2000, 1000, 2, 1600),
        (4000, 2000, 2, 100),
    ),
    particles: Sequence[int] = (20_000, 100_000),
    base: Case = PAPER,
) -> Table:
    """Largest relative gap, over the steps, between the prediction and the mean of real runs.

    After the +- is the standard error of the real runs' mean at that step. A size is n, m, the
    depth and the number of runs. Runs that memorise their rows differ most, so they need many.
    """
    yield (
        *("n", "m", "Depth", "Runs", "Particles"),
        *("Training error", "Test error", "Output spread", "Overlap", "First step over 5%"),
    )
    for features, samples, depth, runs in sizes:
        case = replace(base, features=features, samples=samples, depth=depth)
        measured = _measure(case, runs)
        x, _ = case.data().sample(10_000, seed=runs)
        for count in particles:
            result = case.predict(particles=count)
            learned = [result.learned_function(step + 1) for step in range(case.steps)]
            predicted = (
                result.train_error,
                result.test_error,
                torch.stack([function.sample_outputs(x).std() for function in learned]),
                torch.stack([function.signal for function in learned]) @ case.data().signal,
            )
            gaps, errors = zip(*map(_relative_gap, predicted, measured), strict=True)
            cells = [
                f"{gap.max():.1%} +- {error[gap.argmax()]:.1%}"
                for gap, error in zip(gaps, errors, strict=True)
            ]
            over = (torch.stack(gaps) > 0.05).any(0).nonzero()
            first = int(over[0]) + 1 if len(over) else "none"
            yield features, samples, depth, runs, count, *cells, first


def large_rates(runs: int = 400, seeds: int = 8, base: Case = PAPER) -> Table:
    """Gaps from the mean of real runs where tangents are truncated: smoothed ReLU at rate 2.

    A cell is the range, over the prediction's seeds, of the largest relative gap over the steps.
    After the +- is the largest standard error of the real runs' mean.
    """
    yield "Label noise", "Training error", "Test error"
    for noise_std in (0.0, 0.5):
        case = replace(base, activation="smoothed_relu", steps=50, noise_std=noise_std)
        results = [case.predict(seed=seed) for seed in range(seeds)]
        cells = []
        for key, measured in zip(("train_error", "test_error"), _measure(case, runs), strict=False):
            pairs = [_relative_gap(getattr(result, key), measured) for result in results]
            gaps = [gap.max() for gap, _ in pairs]
            cells.append(f"{min(gaps):.1%} to {max(gaps):.1%} +- {pairs[0][1].max():.1%}")
        yield noise_std, *cells


def _measure(case: Case, runs: int) -> list[Tensor]:
    """Return both errors, the outputs' spread and the overlap, each ``(runs, steps, ...)``."""
    net, data = case.net(), case.data()
    records = []
    for seed in range(runs):
        run = train(net, data, case.samples, case.rates, case.steps, seed, test_rows=500)
        overlap = run.first_weight @ data.signal
        records.append((run.train_error, run.test_error, run.output_std, overlap))
    return [torch.stack(column) for column in zip(*records, strict=True)]


def _relative_gap(predicted: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
    """Return, for each step, the distance from the runs' mean and that mean's standard error."""
    runs, steps = measured.shape[:2]
    measured = measured.reshape(runs, steps, -1)
    mean = measured.mean(0)
    size = mean.norm(dim=1)
    gap = (predicted.reshape(steps, -1) - mean).norm(dim=1)
    return gap / size, measured.std(0).norm(dim=1) / runs**0.5 / size


def onsager(
    sizes: Sequence[int] = (150, 600, 2400, 9600),
    runs: int = 4,
    particles: int = 400_000,
    steps: int = 10,
    base: Case = PAPER,
) -> Table:
    """Relative gap between the callback's last row of rho and the state evolution's, m/n = 1/2.

    With no curvature every block of rho is the identity, so the gap is taken as a share of
    rho's distance from that. It is the mean over single runs.
    """
    yield "n", "m", "Gap"
    for features in sizes:
        case = replace(base, features=features, samples=features // 2, steps=steps)
        predicted = case.predict(particles=particles).rho[-1]
        scale = (predicted - torch.eye(case.width)).norm()
        gaps = [(_estimated_rho(case, seed) - predicted).norm() / scale for seed in range(runs)]
        yield features, case.samples, f"{torch.stack(gaps).mean():.1%}"


def _estimated_rho(case: Case, seed: int) -> Tensor:
    """The callback's ``rho[t, 1:t]`` at the last step, ``(steps, q, q)``."""
    return fit(case, "paper", seed).onsager().rho


def population(
    aspects: Sequence[int] = (1, 4, 16, 64, 256), runs: int = 3, base: Case = PAPER
) -> Table:
    """Distance of real descent from population descent at n = 200, largest over the steps."""
    yield "m/n", "First layer's weight (Frobenius)", "Training error", "Final outputs (RMS)"
    case = replace(base, features=200)
    net, data = case.net(), case.data()
    limit = theory.population_descent(
        net, data.signal, data.link, data.noise_std, case.rates, case.steps
    )
    weights = torch.stack([limit.learned_function(t + 1).signal for t in range(case.steps)])
    x, _ = data.sample(2000, seed=runs)
    outputs = limit.learned_function().sample_outputs(x)
    for aspect in aspects:
        gaps = []
        for seed in range(runs):
            run = train(net, data, aspect * case.features, case.rates, case.steps, seed, 2)
            weight = (run.first_weight - weights).flatten(1).norm(dim=1).max()
            error = (run.train_error - limit.train_error).abs().max()
            output = (run.net(x).detach() - outputs).square().mean().sqrt()
            gaps.append(torch.stack([weight, error, output]))
        yield aspect, *(f"{gap:.3f}" for gap in torch.stack(gaps).mean(0))


# Speed comes first because a process's peak memory never falls.
TABLES: dict[str, Callable[[], Table]] = {
    table.__name__: table for table in (speed, accuracy, large_rates, onsager, population)
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.theory", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    only = parser.parse_args(argv).only
    quiet()
    for name, table in TABLES.items():
        if name in only:
            print(f"\n{name}: {str(table.__doc__).splitlines()[0]}\n")
            for number, row in enumerate(table()):
                print(f"| {' | '.join(map(str, row))} |", flush=True)
                if number == 0:
                    print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
