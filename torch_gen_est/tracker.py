"""The estimator for a plain PyTorch loop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gen_est.base.arguments import check_choice
from torch_gen_est.base.errors import UnsupportedSetupError, refusal
from torch_gen_est.base.memory import DEFAULT_MEMORY
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.base.table import Table
from torch_gen_est.engine.engine import Engine
from torch_gen_est.engine.options import MethodName, Metrics, Search, make_options
from torch_gen_est.ensemble.module import Ensemble
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.onsager.record import OnsagerRecord
from torch_gen_est.results.estimate import Estimate, new_metric
from torch_gen_est.results.history import History
from torch_gen_est.results.monitor import Mode, make_monitor
from torch_gen_est.results.out_of_sample import OutOfSample
from torch_gen_est.results.report import Figure
from torch_gen_est.results.result import Result
from torch_gen_est.results.scorecard import Scorecard
from torch_gen_est.results.search import Candidate
from torch_gen_est.rows.labels import COUNT_INSTEAD
from torch_gen_est.step.losses import LossFunction
from torch_gen_est.step.optimizers import settings_of
from torch_gen_est.step.runner import Runner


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
            while the model holds the copies' weights.
        clip: ``clip(model)`` does to the gradients whatever you do before ``optimizer.step``.
        restore_best: Keep the weights of the best estimate, for :meth:`restore_best`.

    The other arguments are those of :class:`GeneralizationEstimator`.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        step: Callable[[Any, Any], Tensor],
        method: MethodName = "auto",
        *,
        clip: Callable[[Any], object] | None = None,
        folds: int = 5,
        seed: int = 0,
        loss: LossFunction | None = None,
        target: int | str | None = None,
        groups: int | str | Callable[[Any], Any] | None = None,
        metrics: Metrics | None = None,
        max_memory: int | float | str = DEFAULT_MEMORY,
        blocks: int | None = None,
        tracked_rows: int | None = None,
        ensemble: bool | Callable[[Any], Any] = False,
        restore_best: bool = False,
        monitor: str | None = None,
        mode: Mode | None = None,
        search: Search | None = None,
    ) -> None:
        options = make_options(
            method=method,
            folds=folds,
            seed=seed,
            loss=loss,
            target=target,
            groups=groups,
            metrics=metrics,
            max_memory=max_memory,
            blocks=blocks,
            tracked_rows=tracked_rows,
            ensemble=ensemble,
            search=search,
        )
        if options.given_folds:
            raise ValueError(
                f"A Tracker's rows have no order to match folds= to. Instead, {COUNT_INSTEAD}."
            )
        check_choice("restore_best", restore_best, (False, True))
        self._model, self._optimizer = model, optimizer
        history = History(restore_best, make_monitor(monitor, mode, "est_", options.metrics, False))
        self._result = Result(options, history, new_metric())
        self._engine = Engine(
            lambda: Runner(model, optimizer, step, clip), options, Ranks(), history, self.metric
        )
        self._result.follow(self._engine)
        self._refusal: UnsupportedSetupError | None = None
        self._in_window = False  # Whether gradients have been accumulated since the last step.

    @property
    def active_method(self) -> str | None:
        """The method in use. ``"auto"`` may turn from ``"onsager"`` to ``"folds"``."""
        return self._result.method

    @property
    def description(self) -> str | None:
        """The method and why, what the estimate means, and how the copies run, once known."""
        return self._result.description

    @property
    def metric(self) -> GeneralizationError:
        """The torchmetrics metric that computes the errors. ``compute()`` gives the newest."""
        return self._result.metric

    @property
    def best_step(self) -> int | None:
        """After how many optimizer steps the monitored value was best."""
        return self._result.best_step

    @contextmanager
    def batch(self, batch: Any) -> Iterator[None]:
        """Wrap the forward pass, the backward pass and, if one is due, the optimizer's step."""
        if self._result.restored:
            raise RuntimeError("restore_best() ended this run: the copies are at its last step.")
        with self._following() as engine:
            step = engine.begin_batch(batch, None, {}, opens=not self._in_window, closes=False)

            def note_update(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
                if step is None or optimizer is not self._optimizer:  # It is another's copy.
                    return
                if step.closes:
                    raise refusal("the optimizer steps twice for one batch", "step it once")
                step.closes, step.settings = True, [settings_of(optimizer)]
                engine.runner.passes_closure = len(args) + len(kwargs) > 1

            try:
                with self._optimizer.register_step_pre_hook(note_update):
                    yield
            except BaseException:
                has_stepped = bool(step and step.closes)
                self._in_window &= not has_stepped
                engine.recover(has_stepped)
                raise
            self._in_window = not (step and step.closes)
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
        if self._result.history.best_weights is None:
            raise RuntimeError("No weights were kept. Build the Tracker with restore_best=True.")
        self._result.end(keep=True)
        self._result.restore_best(self._model, [self._optimizer])

    def out_of_sample(self, batch: Any) -> OutOfSample:
        """The out-of-sample results of each training row in ``batch``."""
        self._estimate()
        return self._result.out_of_sample(batch)

    def onsager(self, batch: Any) -> OnsagerRecord:
        """The quantities of the paper's Algorithm 1, for the training rows in ``batch``."""
        self._estimate()
        return self._result.onsager(batch)

    def error_interval(self, coverage: float = 0.95) -> tuple[float, float]:
        """``(low, high)`` for the test error of the model's weights."""
        self._estimate()
        return self._result.error_interval(coverage)

    def summary(self) -> Table[str, Figure]:
        """The figures to report for the model's weights, as the callback gives them."""
        self._estimate()
        return self._result.summary()

    def candidates(self) -> Table[str, Candidate]:
        """Rank the candidates of ``search=`` as ``compare`` would, each at its own best step.

        Each record also has the candidate's ``settings`` and ``best_step``.
        """
        self._estimate()
        return self._result.candidates()

    def ensemble(self) -> Ensemble:
        """The model and its fold copies as one module. The estimate describes one model."""
        if self._result.options.ensemble:
            self._estimate()
        return self._result.ensemble()

    def _scorecard(self) -> Scorecard:
        """Each row's result, for ``compare``."""
        self._estimate()
        return self._result.scorecard()

    def _estimate(self) -> Estimate:
        """The estimate of the weights that are in the model, made now if it is not yet."""
        with self._following() as engine:
            estimate = self._result.history.best
            if not self._result.restored:
                estimate = engine.estimate()
                engine.check_at_rest()
        if estimate is None:
            raise RuntimeError(
                "There is no estimate yet. Train inside `with tracker.batch(batch)`."
            )
        return estimate

    @contextmanager
    def _following(self) -> Iterator[Engine]:
        """Yields the engine. After a refusal it has missed a step, so any later use raises."""
        if self._refusal:
            raise self._refusal
        try:
            yield self._engine
        except UnsupportedSetupError as error:
            self._refusal = error
            raise
