"""Time, as ratios measured in one run.

python -m benchmarks.speed table [ROW ...]
python -m benchmarks.speed [CASE ...]

Times are process time on one thread: the median ratio of interleaved repeats, over the same fit
without the callback. The Trainer is bare: it has no logger, checkpoints or progress bar. The rows
of the table are numbered from 1.
"""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.floor import ArithmeticAlone
from benchmarks.runs import (
    Loss,
    MakeOptimizer,
    Supervised,
    Truth,
    in_fresh_process,
    independent,
    loader,
    mlp,
    peak_memory,
    quiet,
    run_cases,
    train,
)
from tests import dense
from torch_gen_est import GeneralizationEstimator

SGD = partial(torch.optim.SGD, lr=0.05)
FOLDS = 5
REPEATS = 3


def seconds(run: Callable[[], object]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


def ratios(
    base: Callable[[], object], runs: Sequence[Callable[[], object]], repeats: int
) -> tuple[float, list[float]]:
    """The seconds that ``base`` takes, and each run's time over that of the bases around it."""
    bases, found = [seconds(base)], []
    for _ in range(repeats):
        times = [seconds(run) for run in runs]
        bases.append(seconds(base))
        found.append([took / statistics.mean(bases[-2:]) for took in times])
    return statistics.median(bases), [statistics.median(own) for own in zip(*found, strict=True)]


class Work(NamedTuple):
    """A fit of an MLP on independent features.

    Attributes:
        batch: The rows in a shuffled batch. With None, all rows are one ready-made batch.
        normalised: Whether the first layer has batch normalisation and dropout.
    """

    widths: tuple[int, ...]
    rows: int
    batch: int | None
    epochs: int
    normalised: bool = False
    optimizer: MakeOptimizer = torch.optim.Adam
    activation: Callable[[], nn.Module] = nn.ReLU

    def net(self) -> nn.Sequential:
        net = mlp(self.widths, self.activation, seed=0)
        if self.normalised:
            net.insert(1, nn.BatchNorm1d(self.widths[1])).insert(3, nn.Dropout(0.1))
        return net

    def fit(self, *callbacks: L.Callback, loss: Loss | None = None) -> None:
        self._fit_on(*_data(self.rows, self.widths[0], self.widths[-1]), *callbacks, loss=loss)

    def follow(self, loss: Loss | None = None, **arguments: Any) -> None:
        self.fit(GeneralizationEstimator(**arguments), loss=loss)

    def by_hand(self) -> None:
        """The fit on all rows, and one for each fold that scores the fold after every epoch."""
        self.fit()
        x, y = _data(self.rows, self.widths[0], self.widths[-1])
        for fold in range(FOLDS):
            held_out = torch.arange(self.rows) % FOLDS == fold
            self._fit_on(x[~held_out], y[~held_out], Truth(x[held_out], y[held_out]))

    def floor(self) -> None:
        x, _ = _data(self.rows, self.widths[0], self.widths[-1])
        self.fit(ArithmeticAlone(self.net(), x, self.batch or self.rows))

    def _fit_on(
        self, x: Tensor, y: Tensor, *callbacks: L.Callback, loss: Loss | None = None
    ) -> None:
        usual = F.mse_loss if y.is_floating_point() else F.cross_entropy
        data = loader(x, y, self.batch) if self.batch else DataLoader([(x, y)], batch_size=None)
        train(Supervised(self.net(), self.optimizer, loss or usual), data, self.epochs, *callbacks)

    def __str__(self) -> str:
        extras = " with batch normalisation and dropout" * self.normalised
        batches = f"batches of {self.batch}" if self.batch else "one batch"
        return f"{'-'.join(map(str, self.widths))}{extras}, {self.rows:,} rows in {batches}"


@lru_cache(maxsize=1)
def _data(rows: int, features: int, outputs: int) -> tuple[Tensor, Tensor]:
    """Rows to regress on, or to classify if there are several outputs. Fits share one drawing."""
    x, y = independent(rows, features, 0, outputs)
    return x, y if outputs == 1 else y.argmax(1)


PAPER = Work((600, 10, 1), 300, 50, 70, optimizer=SGD, activation=nn.Tanh)
SQUARE = PAPER._replace(widths=(2000, 10, 1), rows=2000, batch=None, epochs=100)
MOMENTUM = Work((60, 8, 1), 400, None, 400, False, partial(SGD, momentum=0.9), nn.Tanh)
SMALL, WIDE = Work((30, 64, 64, 1), 400, 32, 150), Work((784, 128, 128, 10), 2000, 64, 32)
WORKS = SMALL, SMALL._replace(normalised=True), WIDE, SMALL._replace(rows=4000, epochs=15)


class Row(NamedTuple):
    """A row of the table: a fit, its optimizer's name, and its method."""

    work: Work
    optimizer: str
    method: str


ROWS = (
    Row(PAPER, "SGD", "onsager"),
    Row(PAPER._replace(batch=None, epochs=400), "SGD", "onsager"),
    Row(SQUARE, "SGD", "onsager"),
    Row(MOMENTUM, "SGD with momentum", "auto"),
    *(Row(work, "Adam", "auto") for work in WORKS[:3]),
)


def table(numbers: Sequence[str] = ()) -> None:
    """Print the rows with these numbers, or all of them, as each is measured."""
    rows = {str(number): row for number, row in enumerate(ROWS, 1)}
    if not rows.keys() >= set(numbers):
        sys.exit(f"The table's rows are 1 to {len(rows)}.")
    print('| Run | Plain fit | Method | Time | `"folds"` | `"auto"` | Five folds by hand |')
    print("|---" * 7 + "|")
    for work, optimizer, method in (rows[number] for number in numbers or rows):
        methods = list(dict.fromkeys((method, "folds", "auto")))
        for name in methods:  # A short fit pays for the imports.
            work._replace(epochs=2).follow(method=name)
        runs = [partial(work.follow, method=name) for name in methods]
        plain, (*found, by_hand) = ratios(work.fit, [*runs, work.by_hand], REPEATS)
        of = dict(zip(methods, found, strict=True))
        cells = [f"{ratio:.1f}" for ratio in (of[method], of["folds"], of["auto"], by_hand)]
        run = f"{optimizer}, {work}, {work.epochs} epochs"
        print(f'| {run} | {plain:.2f} s | `"{method}"` | {" | ".join(cells)} |', flush=True)


def pinball(prediction: Tensor, target: Tensor) -> Tensor:
    return torch.maximum(0.9 * (target - prediction), 0.1 * (prediction - target)).mean()


def masked(prediction: Tensor, target: Tensor) -> Tensor:
    """Indexing by a mask defeats stacking."""
    known = ~target.isnan()
    return F.mse_loss(prediction[known], target[known])


def compare(label: str, base: Callable[[], object], runs: dict[str, Callable[[], object]]) -> None:
    plain, found = ratios(base, list(runs.values()), REPEATS)
    results = ", ".join(f"{name} {ratio:.2f}x" for name, ratio in zip(runs, found, strict=True))
    print(f"{label}: plain fit {plain:.2f} s, {results}")


def folds() -> None:
    """What the table leaves out: ten folds, the floor, and the slower ways to run the copies."""
    SMALL._replace(epochs=2).follow()
    for work in WORKS:
        runs = {"10 folds": partial(work.follow, folds=10), "arithmetic alone": work.floor}
        compare(str(work), work.fit, runs)
    for name, loss in (("black box", pinball), ("one by one", masked)):
        compare(str(SMALL), partial(SMALL.fit, loss=loss), {name: partial(SMALL.follow, loss)})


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
    work = SQUARE._replace(widths=(features, 10, 1), rows=rows, epochs=50)
    _data(rows, features, 1)  # Drawing the rows is no part of the fit.
    return seconds(partial(work.follow, method=method) if method else work.fit)


def scaling() -> None:
    for name, method in (('"onsager"', "onsager"), ("plain fit", None)):
        base, peak, start = in_fresh_process(partial(timed_fit, 2000, 2000, method))
        for rows, features in ((20_000, 2000), (2000, 20_000)):
            took, larger, its_start = in_fresh_process(partial(timed_fit, rows, features, method))
            print(
                f"{name}, m={rows}, n={features} over m=n=2000: time {took / base:.1f}x, "
                f"memory beyond the imports {(larger - its_start) / (peak - start):.1f}x"
            )


CASES: dict[str, Callable[[], None]] = {
    "table": table,
    "folds": folds,
    "constant": constant,
    "scaling": scaling,
    "paper": paper,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["table"]:
        quiet()
        table(sys.argv[2:])
    else:
        run_cases(CASES, __doc__)
