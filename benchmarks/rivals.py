"""Ways to decide when to stop. All train the same network by the same loop, for one budget."""

import copy
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from itertools import product
from typing import Any, NamedTuple

import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier, MLPRegressor
from torch import Tensor, nn

from benchmarks.tasks import Task
from torch_gen_est import Tracker

OUR_STOP, OUR_ENSEMBLE = "Our stop", "Our ensemble"
OUR_WINNER, OUR_BEST = "Our search over twelve rates and decays", "The same as an ensemble"
# Each multiple of the task's rate is tried with each weight decay. SGD's rate is near its limit.
SGD_FACTORS, ADAM_FACTORS, DECAYS = (1 / 3, 1, 3), (1, 3, 10), (0, 0.001, 0.01, 0.1)


class Outcome(NamedTuple):
    """The final model's test error, the time to get it, and the curve that chose it."""

    error: float
    seconds: float
    curve: Tensor | None = None


class Run(NamedTuple):
    """The model at its signal's minimum; and after each epoch, the signal and the time so far."""

    kept: nn.Module
    signal: Tensor
    seconds: list[float]
    tracker: Tracker | None = None


def train(
    task: Task, rows: Tensor, watch: Callable[[nn.Module], float] | None = None, **options: Any
) -> Run:
    """With nothing to ``watch``, a ``Tracker`` with these ``options`` gives the signal."""
    net, x, y = copy.deepcopy(task.net), task.x[rows], task.y[rows]
    optimizer = task.optimizer(net.parameters())
    generator = torch.Generator().manual_seed(task.seed)

    def step(model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
        return task.loss(model(batch[0]), batch[1])

    start, signal, seconds, lowest, best = time.process_time(), [], [], torch.inf, net.state_dict()
    tracker = None if watch else Tracker(net, optimizer, step, restore_best=True, **options)
    for _ in range(task.epochs):
        for ids in torch.randperm(len(x), generator=generator).split(task.batch or len(x)):
            batch = x[ids], y[ids]
            with tracker.batch(batch) if tracker else nullcontext():
                optimizer.zero_grad()
                step(net, batch).backward()
                optimizer.step()
        signal.append(tracker.end_epoch()["est_test_error"] if tracker else watch(net))
        if not tracker and signal[-1] < lowest:
            lowest, best = signal[-1], {k: v.clone() for k, v in net.state_dict().items()}
        seconds.append(time.process_time() - start)
    if tracker:
        tracker.restore_best()
    else:
        net.load_state_dict(best)
    seconds[-1] = time.process_time() - start
    return Run(net, torch.tensor(signal), seconds, tracker)


class Rivals:
    """Each looks at the whole budget and keeps its best epoch, so patience plays no part.

    Attributes:
        truth: The test error after each epoch of the run on all rows.
        plain: That run's time so far when nothing is watched.
        searched: A run with an ensemble, which searches over twelve rates and decays.
        truths: The curve of the true error under each of those settings.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.rows = task, torch.arange(len(task.x))
        self.truth = train(task, self.rows, task.test_error).signal
        self.plain = train(task, self.rows, lambda net: torch.inf).seconds
        self.stop = train(task, self.rows)
        self.with_copies = train(task, self.rows, ensemble=True)
        rates = [factor * task.lr for factor in (ADAM_FACTORS if task.batch else SGD_FACTORS)]
        search = {"lr": rates, "weight_decay": DECAYS}
        self.searched = train(task, self.rows, ensemble=True, search=search)
        self.truths = {
            setting: train(task.tuned(*setting), self.rows, task.test_error).signal
            for setting in product(rates, DECAYS)
        }

    def outcomes(self) -> dict[str, Outcome]:
        """In an average, each model has initial weights and a best epoch of its own."""
        folds = [self._held_out(5, fold) for fold in range(5)]
        one_split = [folds[0], *(self._held_out(5, 0, start) for start in range(1, 5))]
        five_splits = [folds[0], *(self._held_out(5, fold, fold) for fold in range(1, 5))]
        return {
            OUR_STOP: self._kept(self.stop),
            OUR_ENSEMBLE: self._as_ensemble(self.with_copies),
            OUR_WINNER: self._kept(self.searched)._replace(curve=None),
            OUR_BEST: self._as_ensemble(self.searched)._replace(curve=None),
            "The same twelve on a 20% hold-out, then refit": self._tuned_on_split(),
            "Five 20% hold-out models, averaged": self._kept(*one_split),
            "Five fold models, averaged by hand": self._kept(*five_splits),
            "10% hold-out": self._kept(self._held_out(10, 0)),
            "20% hold-out": self._kept(folds[0]),
            "20% hold-out, then refit": self._refit(folds[:1]),
            "5-fold retraining, then refit": self._refit(folds),
            "Evidence-based rule": self._evidence_based(),
            "scikit-learn": self._scikit_learn(),
            "No early stopping": Outcome(float(self.truth[-1]), self.plain[-1]),
        }

    def _as_ensemble(self, run: Run) -> Outcome:
        start = time.process_time()
        ensemble = run.tracker.ensemble()
        seconds = run.seconds[-1] + time.process_time() - start
        return Outcome(self.task.test_error(ensemble), seconds, run.signal)

    def _tuned_on_split(self) -> Outcome:
        """Each setting trains on 80% of the rows. The best is refitted on all of them."""
        runs = {setting: self._held_out(5, 0, setting=setting) for setting in self.truths}
        curves = {setting: run.signal.nan_to_num(torch.inf) for setting, run in runs.items()}
        best = min(curves, key=lambda setting: curves[setting].min())
        epoch, seconds = int(curves[best].argmin()), sum(run.seconds[-1] for run in runs.values())
        return Outcome(float(self.truths[best][epoch]), seconds + self.plain[epoch])

    def _held_out(self, folds: int, fold: int, start: int = 0, setting: Any = None) -> Run:
        task, held = self.task.restarted(start), self.rows % folds == fold
        task, x, y = task.tuned(*setting) if setting else task, task.x[held], task.y[held]
        return train(task, self.rows[~held], torch.no_grad()(lambda n: float(task.loss(n(x), y))))

    def _kept(self, *runs: Run) -> Outcome:
        error = self.task.test_error(*(run.kept for run in runs))
        curve = torch.stack([run.signal for run in runs]).mean(0)
        return Outcome(error, sum(run.seconds[-1] for run in runs), curve)

    def _refit(self, runs: list[Run]) -> Outcome:
        """A refit on all rows for that many epochs is the start of the all-rows run."""
        _, seconds, curve = self._kept(*runs)
        epoch = int(curve.nan_to_num(torch.inf).argmin())
        return Outcome(float(self.truth[epoch]), seconds + self.plain[epoch], curve)

    def _evidence_based(self) -> Outcome:
        run = train(self.task, self.rows, self._lack_of_evidence)
        epoch = min([*(run.signal > 0).nonzero()[:, 0].tolist(), self.task.epochs - 1])
        return Outcome(float(self.truth[epoch]), run.seconds[epoch])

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
            if task.net[-1].out_features == 2:  # It has one logit for two classes.
                for part in (model.coefs_, model.intercepts_):
                    part[-1] = part[-1][..., 1:] - part[-1][..., :1]
            model.best_validation_score_, model.max_iter = -torch.inf, task.epochs
            start = time.process_time()
            model.fit(*rows)
        seconds, x = time.process_time() - start, task.x_test.numpy()
        if regression:
            prediction = torch.tensor(model.predict(x))[:, None]
        else:
            prediction = torch.tensor(model.predict_proba(x)).clamp(min=1e-30).log()
        return Outcome(float(task.loss(prediction, task.y_test)), seconds)
