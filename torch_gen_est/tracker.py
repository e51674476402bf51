"""The estimator for a plain PyTorch loop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gen_est.base.errors import START_OVER, UnsupportedSetupError, warn
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine import ensembles
from torch_gen_est.engine.engine import Engine
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import DEFAULT_MEMORY, Method, Metrics, check_choice, make_options
from torch_gen_est.engine.provenance import Provenance, shared_ledger
from torch_gen_est.engine.results import OutOfSample
from torch_gen_est.engine.scoring import Estimate, new_metric
from torch_gen_est.ensemble.module import Ensemble
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.replica.optimizers import averages
from torch_gen_est.replica.step import TrainingStep
from torch_gen_est.rows.source import Source
from torch_gen_est.scoring.losses import LossFunction


class Tracker:
    """Estimates the test error of a model that you train yourself, in one process.

    >>> import torch
    >>> model, rows = nn.Linear(3, 1), (torch.randn(40, 3), torch.randn(40, 1))
    >>> optimizer = torch.optim.Adam(model.parameters())
    >>> def step(model, batch):
    ...     return nn.functional.mse_loss(model(batch[0]), batch[1])
    >>> tracker = Tracker(model, optimizer, step)
    >>> for epoch in range(3):
    ...     for batch in [rows]:
    ...         with tracker.batch(batch):
    ...             optimizer.zero_grad()
    ...             step(model, batch).backward()
    ...             optimizer.step()
    ...     errors = tracker.end_epoch()
    >>> sorted(errors)
    ['est_gap', 'est_test_error', 'est_test_error_se', 'est_train_error']

    Args:
        model: The model, at weights that have not seen the training rows.
        optimizer: Its optimizer.
        step: ``step(model, batch)`` returns the loss that you backpropagate. It is also called
            with copies of the model.
        clip: ``clip(model)`` does to a copy's gradients whatever you do before ``optimizer.step``.
        restore_best: Keep the weights of the best estimate, for :meth:`restore_best`.

    The other arguments are those of :class:`GeneralizationEstimator`.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        step: Callable[[Any, Any], Tensor],
        method: Method = "auto",
        *,
        clip: Callable[[Any], object] | None = None,
        folds: int = 5,
        loss: LossFunction | None = None,
        target: int | str | None = None,
        groups: int | str | Callable[[Any], Any] | None = None,
        metrics: Metrics | None = None,
        max_memory: int | float | str = DEFAULT_MEMORY,
        blocks: int | None = None,
        tracked_rows: int | None = None,
        ensemble: bool | Callable[[Any], Any] = False,
        restore_best: bool = False,
    ) -> None:
        sizes = max_memory, blocks, tracked_rows
        options = make_options(method, folds, loss, target, groups, metrics, *sizes, ensemble)
        check_choice("restore_best", restore_best, (False, True))
        self._model, self._optimizer = model, optimizer
        self._history, self._metric = History(keep_weights=restore_best), new_metric()
        describe = partial(TrainingStep, model, optimizer, step, clip)
        self._engine = Engine(describe, Source(), options, Ranks(), self._history, self._metric)
        self._refusal: UnsupportedSetupError | None = None
        self._restored = False
        self._parts: Any = None  # Of the ensemble, as the run ended.
        self._provenance = Provenance(model, shared_ledger())
        self._engine.start.trained_before = self._provenance.trained_before
        if self._provenance.trained_before:
            warn(
                "These weights were trained before, and the estimate starts anew: it is too low if "
                "they have seen any of these rows. If so, go on with the earlier Tracker, or "
                f"{START_OVER}."
            )

    @property
    def active_method(self) -> str | None:
        """The method in use. ``"auto"`` may change it once, at the end of the first epoch."""
        return self._engine.method

    @property
    def description(self) -> str | None:
        """The method and why, what the estimate means, and how the copies run, once known."""
        return self._engine.description

    @property
    def metric(self) -> GeneralizationError:
        """The torchmetrics metric that computes the errors. ``compute()`` gives the newest."""
        return self._metric

    @property
    def best_step(self) -> int | None:
        """After how many optimizer steps the estimate was lowest."""
        return self._history.best.step if self._history.best else None

    @contextmanager
    def batch(self, batch: Any) -> Iterator[None]:
        """Wrap the forward pass, the backward pass and, if one is due, the optimizer's step."""
        if self._restored:
            raise RuntimeError("restore_best() ended this run: the copies are at its last step.")
        with self._following() as engine:
            engine.arm(self._optimizer)
            engine.begin_batch(batch)
            try:
                yield
            except BaseException:
                engine.settle()
                raise
            engine.recorder.training.attributes.leave()
            engine.end_batch()

    def end_epoch(self) -> dict[str, float]:
        """Call after each pass over the data. Returns :meth:`estimate`."""
        with self._following() as engine:
            engine.end_epoch()
        return self.estimate()

    def estimate(self) -> dict[str, float]:
        """The errors of the model's weights, under the callback's keys."""
        return {f"est_{name}": value for name, value in self._estimate().values.items()}

    def restore_best(self) -> None:
        """End the run, with the best step's weights in the model. All results then describe it."""
        self._estimate()
        if self._history.best_weights is None:
            raise RuntimeError("No weights were kept. Build the Tracker with restore_best=True.")
        self._parts = self._engine.state_dict().get("ensemble")
        if averages(self._optimizer):
            self._optimizer.eval()  # type: ignore[attr-defined]  # Or a later call would spoil them.
        self._model.load_state_dict(self._history.best_weights)
        self._restored = True
        self._provenance.note()

    def out_of_sample(self, batch: Any) -> OutOfSample:
        """The out-of-sample results of each training row in ``batch``."""
        self._estimate()
        results = self._engine.results()
        assert results is not None
        return results.out_of_sample(self._history, self._restored, batch)

    def error_interval(self, coverage: float = 0.95) -> tuple[float, float]:
        """``(low, high)`` for the test error of the model's weights."""
        self._estimate()
        return self._history.error_interval(self._restored, coverage)

    def ensemble(self) -> Ensemble:
        """The model and its fold copies as one module. The estimate describes one model."""
        ensembles.check_wanted(self._engine.options)
        self._estimate()
        parts = self._parts if self._restored else self._engine.state_dict()["ensemble"]
        return ensembles.build(parts, self._history, self._restored, self._engine.recorder.training)

    def _estimate(self) -> Estimate:
        with self._following() as engine:
            estimate = self._history.best if self._restored else engine.estimate()
        self._provenance.note()
        if estimate is None:
            raise RuntimeError(
                "There is no estimate yet. Train inside `with tracker.batch(batch)`."
            )
        return estimate

    @contextmanager
    def _following(self) -> Iterator[Engine]:
        """One refusal ends the estimate: a step was missed, so later numbers would be wrong."""
        if self._refusal:
            raise self._refusal
        try:
            yield self._engine
        except UnsupportedSetupError as error:
            self._refusal = error
            self._engine.release()
            raise
