"""Ways to decide when to stop. All train the same network by the same loop, for one budget."""

import copy
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier, MLPRegressor
from torch import Tensor, nn

from benchmarks.tasks import Task
from torch_gen_est import Tracker


class Outcome(NamedTuple):
    """The final model's test error, the time to get it, and the curve that chose it."""

    error: float
    seconds: float
    curve: Tensor | None = None


class Run(NamedTuple):
    """After each epoch: the test error, the signal that was watched, and the time so far."""

    truth: Tensor
    signal: Tensor
    seconds: list[float]

    def best(self) -> int:
        return int(self.signal.nan_to_num(torch.inf).argmin())


def train(
    task: Task, rows: Tensor, watch: Callable[[nn.Module], float] | None = None, track: bool = False
) -> Run:
    """The time spent on the test rows is not counted."""
    net, x, y = copy.deepcopy(task.net), task.x[rows], task.y[rows]
    optimizer, generator = (
        task.optimizer(net.parameters()),
        torch.Generator().manual_seed(task.seed),
    )

    def step(model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
        return task.loss(model(batch[0]), batch[1])

    tracker = Tracker(net, optimizer, step) if track else None
    truth, signal, seconds = [], [], [0.0]
    for _ in range(task.epochs):
        start = time.process_time()
        for ids in torch.randperm(len(x), generator=generator).split(task.batch or len(x)):
            batch = x[ids], y[ids]
            with tracker.batch(batch) if tracker else nullcontext():
                optimizer.zero_grad()
                step(net, batch).backward()
                optimizer.step()
        if tracker or watch:
            signal.append(watch(net) if watch else tracker.end_epoch()["est_test_error"])
        seconds.append(seconds[-1] + time.process_time() - start)
        truth.append(error_on(task, net, task.x_test, task.y_test))
    return Run(torch.tensor(truth), torch.tensor(signal), seconds[1:])


@torch.no_grad()
def error_on(task: Task, net: nn.Module, x: Tensor, y: Tensor) -> float:
    return float(task.loss(net(x), y))


class Rivals:
    """Each looks at the whole budget and keeps its best epoch, so patience plays no part."""

    def __init__(self, task: Task) -> None:
        self.task, self.rows = task, torch.arange(len(task.x))
        self.all_rows = train(task, self.rows)

    def outcomes(self) -> dict[str, Outcome]:
        return {
            "GeneralizationEstimator": self._kept(train(self.task, self.rows, track=True)),
            "10% hold-out": self._kept(self._held_out(self.rows % 10 == 0)),
            "20% hold-out": self._kept(self._folds[0]),
            "20% hold-out, then refit": self._refit(self._folds[:1]),
            "5-fold retraining, then refit": self._refit(self._folds),
            "Evidence-based rule": self._evidence_based(),
            "scikit-learn": self._scikit_learn(),
            "No early stopping": Outcome(float(self.all_rows.truth[-1]), self.all_rows.seconds[-1]),
        }

    @cached_property
    def _folds(self) -> list[Run]:
        return [self._held_out(self.rows % 5 == fold) for fold in range(5)]

    def _held_out(self, held: Tensor) -> Run:
        x, y = self.task.x[held], self.task.y[held]
        return train(self.task, self.rows[~held], lambda net: error_on(self.task, net, x, y))

    def _kept(self, run: Run) -> Outcome:
        return Outcome(float(run.truth[run.best()]), run.seconds[-1], run.signal)

    def _refit(self, runs: list[Run]) -> Outcome:
        """A refit on all rows for that many epochs is the start of the all-rows run."""
        curve = torch.stack([run.signal for run in runs]).mean(0)
        epoch = int(curve.argmin())
        seconds = sum(run.seconds[-1] for run in runs) + self.all_rows.seconds[epoch]
        return Outcome(float(self.all_rows.truth[epoch]), seconds, curve)

    def _evidence_based(self) -> Outcome:
        run = train(self.task, self.rows, self._lack_of_evidence)
        epoch = min([*(run.signal > 0).nonzero()[:, 0].tolist(), self.task.epochs - 1])
        return Outcome(float(run.truth[epoch]), run.seconds[epoch])

    def _lack_of_evidence(self, net: Any) -> float:
        """The rule of Mahsereci et al. (arXiv 1703.09580), on all training rows at once.

        It stops when ``1 - m * mean(gradient^2 / variance over rows)`` turns positive: the
        gradient is then no larger than sampling noise. Each layer counts equally.
        """
        value, inputs, outputs = self.task.x, [], []
        for layer in net:
            before, value = value, layer(value)
            if isinstance(layer, nn.Linear):
                inputs.append(nn.functional.pad(before.detach(), (0, 1), value=1.0))
                outputs.append(value)
        m, ratios = len(value), []
        slopes = torch.autograd.grad(m * self.task.loss(value, self.task.y), outputs)
        for features, slope in zip(inputs, slopes, strict=True):
            mean = slope.T @ features / m
            variance = (slope.square().T @ features.square() - m * mean.square()) / (m - 1)
            ratios.append((mean.square() / variance)[variance > 0].mean())
        return float(1 - m * torch.stack(ratios).mean())

    def _scikit_learn(self) -> Outcome:
        """It holds out 10%, and stops a classifier on accuracy."""
        task, regression = self.task, self.task.y.is_floating_point()
        adam = task.batch is not None
        model = (MLPRegressor if regression else MLPClassifier)(
            hidden_layer_sizes=[task.net[0].out_features],
            activation=type(task.net[1]).__name__.lower(),
            solver="adam" if adam else "sgd",
            alpha=0.0,
            batch_size=task.batch or len(task.x) * 9 // 10,
            learning_rate_init=task.lr * (2 if regression and not adam else 1),  # Its loss is half.
            nesterovs_momentum=False,
            max_iter=1,
            warm_start=True,
            early_stopping=True,
            n_iter_no_change=task.epochs,
            random_state=task.seed,
        )
        rows, layers = (task.x.numpy(), task.y.flatten().numpy()), task.net[::2]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.fit(*rows)  # Only so that its initial weights can be replaced with ours.
            model.coefs_ = [layer.weight.detach().T.numpy().copy() for layer in layers]
            model.intercepts_ = [layer.bias.detach().numpy().copy() for layer in layers]
            model.best_validation_score_, model.max_iter = -torch.inf, task.epochs
            start = time.process_time()
            model.fit(*rows)
        seconds, x = time.process_time() - start, task.x_test.numpy()
        if regression:
            prediction = torch.tensor(model.predict(x))[:, None]
        else:
            prediction = torch.tensor(model.predict_proba(x)).clamp(min=1e-30).log()
        return Outcome(float(task.loss(prediction, task.y_test)), seconds)
