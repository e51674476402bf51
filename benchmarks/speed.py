"""Time and memory, as ratios measured in one run.

python -m benchmarks.speed [CASE ...]

Times are process time on one thread: the median ratio of interleaved repeats. Peak memory is the
resident size of a fresh process (Linux and macOS). A bare Trainer has no logger, checkpoints or
progress bar.
"""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.floor import ArithmeticAlone
from benchmarks.runs import Supervised, independent, loader, mlp, quiet, run_cases, train
from tests import dense
from torch_gen_est import GeneralizationEstimator

SGD = partial(torch.optim.SGD, lr=0.05)
TRAINERS = {"default Trainer": True, "bare Trainer": False}


def seconds(run: Callable[[], object]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


def compare(label: str, repeats: int, base: Callable[[], object], **runs: Any) -> None:
    times = [[seconds(run) for run in (base, *runs.values())] for _ in range(repeats + 1)][1:]
    ratios = [statistics.median(row[i + 1] / row[0] for row in times) for i in range(len(runs))]
    results = ", ".join(f"{name} {ratio:.2f}x" for name, ratio in zip(runs, ratios, strict=True))
    print(f"{label}: plain fit {statistics.median(row[0] for row in times):.2f} s, {results}")


def fitter(module: Callable[[], Supervised], data: Any, epochs: int) -> Callable[..., None]:
    def fit(method: Any = None, stock: bool = False) -> None:
        callbacks = [GeneralizationEstimator(method)] if method else []
        train(module(), data, epochs, *callbacks, stock=stock)

    return fit


def full_batch(rows: int, features: int, steps: int) -> Callable[..., None]:
    net = mlp([features, 10, 1], nn.Tanh, seed=0)
    return fitter(partial(Supervised, net, SGD), loader(*independent(rows, features, 0)), steps)


def overhead(rows: int, features: int, steps: int, repeats: int) -> None:
    for name, stock in TRAINERS.items():
        fit = partial(full_batch(rows, features, steps), stock=stock)
        methods = {method: partial(fit, method) for method in ("onsager", "auto", "folds")}
        compare(f"m={rows}, n={features}, q=10, {steps} steps, {name}", repeats, fit, **methods)


def folds() -> None:
    x, scores = independent(4096, 784, seed=0, outputs=10)
    y, net = scores.argmax(1), mlp([784, 128, 128, 10], nn.ReLU, seed=0)
    module = partial(Supervised, net, torch.optim.Adam, F.cross_entropy)
    fit = fitter(module, loader(x, y, 128), epochs=10)

    def separately(stock: bool) -> None:
        fit(stock=stock)
        for fold in range(5):
            kept = torch.arange(len(x)) % 5 != fold
            train(module(), loader(x[kept], y[kept], 128), 10, stock=stock)

    def floor(stock: bool) -> None:
        train(module(), loader(x, y, 128), 10, ArithmeticAlone(net, x, 128), stock=stock)

    for name, stock in TRAINERS.items():
        runs = {
            "auto": partial(fit, "auto", stock),
            "five more fits": partial(separately, stock),
            "the copies' arithmetic alone": partial(floor, stock),
        }
        label = f"784-128-128-10, Adam, 4096 rows in batches of 128, 10 epochs, {name}"
        compare(label, 5, partial(fit, stock=stock), **runs)


def paper_fit() -> tuple[float, list[float]]:
    x, y, net = paper_problem()
    estimator = GeneralizationEstimator("paper")
    module = Supervised(net, partial(SGD, lr=0.1))
    took = seconds(partial(train, module, loader(x, y), 70, estimator))
    return took, estimator.history["est_test_error"]


def paper_problem() -> tuple[Tensor, Tensor, nn.Module]:
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(600, 10, bias=False), nn.Sigmoid(), nn.Linear(10, 1, bias=False))
    return *independent(300, 600, seed=0), net


def paper() -> None:
    (took, ours), peak, _ = in_fresh_process(paper_fit)
    x, y, net = paper_problem()
    start = time.process_time()
    theirs = dense.algorithm_1(x, y, dense.paper_weights(net), [[0.2, 0.2]] * 70, dense.sigmoid)
    slow = time.process_time() - start
    gap = max(abs(a / b - 1) for a, b in zip(ours, theirs, strict=True))
    print(
        f'"paper", m=300, n=600, q=10, 70 steps: {took:.1f} s, {slow / took:.0f}x faster than the '
        f"dense form ({slow:.0f} s), peak {peak / 1e9:.2f} GB, largest difference {gap:.0e}"
    )


class StepMeter(L.Callback):
    """Process time and peak memory at each step."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.peaks: list[int] = []

    def on_train_batch_start(self, *_: Any) -> None:
        self.times.append(time.process_time())
        self.peaks.append(peak_memory())

    def around(self, step: int) -> tuple[float, int]:
        spans = [self.times[i + 1] - self.times[i] for i in range(step, step + 100)]
        return statistics.median(spans), self.peaks[step + 100]


def metered_fit() -> list[tuple[float, int]]:
    meter, net = StepMeter(), mlp([600, 10, 1], nn.Tanh, seed=0)
    module = Supervised(net, partial(SGD, lr=0.01))
    train(
        module, loader(*independent(300, 600, 0)), 5101, GeneralizationEstimator("onsager"), meter
    )
    return [meter.around(200), meter.around(5000)]


def constant() -> None:
    (early, late), _, _ = in_fresh_process(metered_fit)
    print(
        f'"onsager", step 5000 over step 200: time {late[0] / early[0]:.2f}x '
        f"({1000 * early[0]:.1f} ms), memory of the process {late[1] / early[1]:.2f}x"
    )


def timed_fit(rows: int, features: int, method: str | None) -> float:
    return seconds(partial(full_batch(rows, features, 50), method))


def scaling() -> None:
    for name, method in (('"onsager"', "onsager"), ("plain fit", None)):
        base, peak, start = in_fresh_process(partial(timed_fit, 2000, 2000, method))
        for rows, features in ((20_000, 2000), (2000, 20_000)):
            took, larger, its_start = in_fresh_process(partial(timed_fit, rows, features, method))
            print(
                f"{name}, m={rows}, n={features} over m=n=2000: time {took / base:.1f}x, "
                f"memory beyond the imports {(larger - its_start) / (peak - start):.1f}x"
            )


def peak_memory() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measured(run: Callable[[], Any]) -> tuple[Any, int, int]:
    quiet()
    start = peak_memory()
    return run(), peak_memory(), start


def in_fresh_process(run: Callable[[], Any]) -> tuple[Any, int, int]:
    """The result, the peak memory, and the memory before the call."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(measured, (run,))


CASES: dict[str, Callable[[], None]] = {
    "small": partial(overhead, 300, 600, 70, repeats=21),
    "large": partial(overhead, 4000, 4000, 100, repeats=1),
    "folds": folds,
    "constant": constant,
    "scaling": scaling,
    "paper": paper,
}

if __name__ == "__main__":
    run_cases(CASES, __doc__)
