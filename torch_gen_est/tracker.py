"""The estimator for a plain PyTorch loop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gen_est.base.errors import UnsupportedSetupError, warn
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine.checkpoint import START_OVER
from torch_gen_est.engine.engine import Engine
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import DEFAULT_MEMORY, Method, Metrics, make_options
from torch_gen_est.engine.provenance import Provenance, shared_ledger
from torch_gen_est.engine.results import OutOfSample, out_of_sample
from torch_gen_est.engine.scoring import Estimate
from torch_gen_est.rows.source import Source
from torch_gen_est.scoring.losses import LossFunction
from torch_gen_est.training.step import TrainingStep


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
    ) -> None:
        options = make_options(
            method, folds, loss, target, groups, metrics, max_memory, blocks, tracked_rows
        )
        training = TrainingStep(model, optimizer, step, clip)
        self._engine = Engine(training, Source(), options, Ranks(), History())
        self._refusal: UnsupportedSetupError | None = None
        self._provenance = Provenance(model, shared_ledger())
        if self._provenance.trained_before:
            warn(
                "These weights were trained before, and the estimate starts anew: it is too low if "
                "they have seen any of these rows. If so, go on with the earlier Tracker, or "
                f"{START_OVER}."
            )

    @property
    def active_method(self) -> str | None:
        """The method in use. ``"auto"`` may change it once, at the end of the first epoch."""
        return self._engine.methods.name if self._engine.methods else None

    @contextmanager
    def batch(self, batch: Any) -> Iterator[None]:
        """Wrap the forward pass, the backward pass and, if one is due, the optimizer's step."""
        with self._following() as engine:
            engine.begin_batch(batch)
            yield
            engine.end_batch()

    def end_epoch(self) -> dict[str, float]:
        """Call after each pass over the data. Returns :meth:`estimate`."""
        with self._following() as engine:
            engine.end_epoch()
        return self.estimate()

    def estimate(self) -> dict[str, float]:
        """The errors of the weights that the last step left, under the callback's keys."""
        return {f"est_{name}": value for name, value in self._estimate().values.items()}

    def out_of_sample(self, batch: Any) -> OutOfSample:
        """The out-of-sample prediction and loss of each training row in ``batch``."""
        return out_of_sample(self._engine, self._estimate(), [batch])

    def _estimate(self) -> Estimate:
        with self._following() as engine:
            if engine.steps and not engine.updates.weights_stand():
                engine.notices.warn(
                    "replaced",
                    "The model's weights were changed after the last optimizer step, so the "
                    "estimate does not describe them. To keep the estimate of the best weights, "
                    "read it when you save them.",
                )
            estimate = engine.estimate()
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
            raise
        finally:
            self._engine.release()
