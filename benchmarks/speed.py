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
from typing import Any, NamedTuple

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.floor import ArithmeticAlone
from benchmarks.runs import Loss, Supervised, independent, loader, mlp, quiet, run_cases, train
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


class Work(NamedTuple):
    """A run under Adam, of at least 1,000 steps."""

    widths: tuple[int, ...]
    rows: int
    batch: int
    epochs: int
    normalised: bool = False

    def net(self) -> nn.Sequential:
        net = mlp(self.widths, nn.ReLU, seed=0)
        if self.normalised:
            net.insert(1, nn.BatchNorm1d(self.widths[1])).insert(3, nn.Dropout(0.1))
        return net

    def fit(self, *callbacks: L.Callback, loss: Loss | None = None) -> None:
        x, y = independent(self.rows, self.widths[0], 0, self.widths[-1])
        y, usual = (y, F.mse_loss) if self.widths[-1] == 1 else (y.argmax(1), F.cross_entropy)
        module = Supervised(self.net(), torch.optim.Adam, loss or usual)
        train(module, loader(x, y, self.batch), self.epochs, *callbacks)

    def follow(self, loss: Loss | None = None, **arguments: Any) -> None:
        self.fit(GeneralizationEstimator(**arguments), loss=loss)

    def floor(self) -> None:
        self.fit(ArithmeticAlone(self.net(), torch.randn(self.rows, self.widths[0]), self.batch))

    def __str__(self) -> str:
        extras = " with batch normalisation and dropout" * self.normalised
        return f"{'-'.join(map(str, self.widths))}{extras}, {self.rows} rows by {self.batch}"


SMALL, WIDE = Work((30, 64, 64, 1), 400, 32, 150), Work((784, 128, 128, 10), 2000, 64, 32)
WORKS = SMALL, SMALL._replace(normalised=True), WIDE, SMALL._replace(rows=4000, epochs=15)


def pinball(prediction: Tensor, target: Tensor) -> Tensor:
    return torch.maximum(0.9 * (target - prediction), 0.1 * (prediction - target)).mean()


def reads_its_loss(prediction: Tensor, target: Tensor) -> Tensor:
    """``item`` defeats stacking."""
    loss = F.mse_loss(prediction, target)
    loss.item()
    return loss


def folds() -> None:
    for work in WORKS:
        runs = {"default": work.follow, "10 folds": partial(work.follow, folds=10)}
        compare(str(work), 3, work.fit, **runs, **{"arithmetic alone": work.floor})
    for name, loss in (("black box", pinball), ("one by one", reads_its_loss)):
        runs = {name: partial(SMALL.follow, loss)}
        compare(str(SMALL), 3, partial(SMALL.fit, loss=loss), **runs)


def memory() -> None:
    for work in (*WORKS, WIDE._replace(rows=20_000)):
        work = work._replace(epochs=3)
        runs = work.fit, work.follow, partial(work.follow, folds=10)
        plain, five, ten = (in_fresh_process(run)[1] / 1e6 for run in runs)
        print(
            f"{work}: peak {plain:.0f} MB, default +{five - plain:.0f}, 10 folds +{ten - plain:.0f}"
        )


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
    "memory": memory,
    "constant": constant,
    "scaling": scaling,
    "paper": paper,
}

if __name__ == "__main__":
    run_cases(CASES, __doc__)
