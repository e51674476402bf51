"""The callback."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import Dataset

from torch_gen_est.base.arguments import check_choice, whole_number
from torch_gen_est.base.errors import UnsupportedSetupError, refusal, warn
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.memory import DEFAULT_MEMORY
from torch_gen_est.base.nest import copy_to
from torch_gen_est.base.table import Table
from torch_gen_est.callback import private
from torch_gen_est.callback.best_checkpoint import save_as_best, unranked_saver
from torch_gen_est.callback.draws import Draws
from torch_gen_est.callback.fit import Fit, Settings
from torch_gen_est.callback.monitors import watched_keys
from torch_gen_est.callback.namespaces import Callback, is_a
from torch_gen_est.callback.objections import strategy_objection
from torch_gen_est.callback.runner import averaging_callbacks
from torch_gen_est.engine import continuity
from torch_gen_est.engine.checkpoint import at_best_step, sharing_with
from torch_gen_est.engine.options import MethodName, Metrics, Search, make_options
from torch_gen_est.ensemble.module import Ensemble
from torch_gen_est.formats import upgraded, upgraded_callback
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.onsager.record import OnsagerRecord
from torch_gen_est.results.estimate import new_metric
from torch_gen_est.results.history import History
from torch_gen_est.results.monitor import Mode, make_monitor
from torch_gen_est.results.out_of_sample import OutOfSample
from torch_gen_est.results.plot import plot_history
from torch_gen_est.results.report import Figure
from torch_gen_est.results.result import Result, no_estimate
from torch_gen_est.results.scorecard import Scorecard
from torch_gen_est.results.search import Candidate
from torch_gen_est.step.optimizers import averages

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GeneralizationEstimator(Callback):
    """Logs an estimate of the test error, from the training rows alone.

    The keys are ``est_test_error``, ``est_train_error``, ``est_gap`` and ``est_test_error_se``.
    Training is not changed in any way.

    Args:
        method: ``"folds"`` cross-validates in lockstep and fits any module. ``"onsager"`` corrects
            the model's own predictions, for SGD. ``"paper"`` is Algorithm 1 of Han and Imaizumi
            exactly. ``"auto"`` takes ``"onsager"`` where it is as good, and else ``"folds"``.
        folds: How many copies of the model ``"folds"`` trains, or one fold number for each row of
            the data set.
        seed: Another seed gives other folds. Under one seed, a data set with indices gets the same
            folds whatever the model or the shuffle.
        loss: The error to estimate, as ``loss(prediction, target)`` with one value per row.
            By default the loss of ``training_step``: without factors and penalties if it is
            recognised, and else whatever the step returns.
        target: The target's position or name in the batch, where that cannot be worked out.
        groups: Keeps related rows in one fold. A position or name in the batch, a function of the
            batch, or one label per row of the data set.
        metrics: torchmetrics metrics to compute on the out-of-sample predictions. Each is logged
            as ``est_test_<name>``.
        every_n_steps: Score after every so many optimizer steps, besides each epoch's end, and
            send each estimate to the loggers. By default, score at some of the steps that
            Lightning logs.
        restore_best: Put the weights of ``best_step`` back when the fit ends.
        on_unsupported: ``"warn"`` lets a run that cannot be estimated go on without an estimate.
        prefix: The start of every logged key.
        max_memory: Refuse to hold more than this on one device: bytes, or text like ``"2GB"``.
        blocks: For the Onsager methods, how many blocks past steps are merged into.
        tracked_rows: For the Onsager methods, how many rows' curvature is followed.
        ensemble: Give each copy initial weights of its own, for :meth:`ensemble`. A function in
            place of ``True`` is called with each copy, to set them.
        validate: Run the module's validation on the out-of-fold predictions, and log all that it
            logs as ``est_<name>``. With no validation loader, the keys keep their own names too.
        monitor: The logged key that chooses ``best_step``, such as ``"est_test_f1"``. By default
            the test error does.
        mode: Whether its ``"min"`` or its ``"max"`` is best. By default one of ``metrics`` says so
            itself, and another key follows a callback or scheduler that monitors it. Failing
            that, it is ``"max"`` for a name such as ``val_acc``, and else ``"min"``.
        eval_dataset: The training set's rows in the same order, but without augmentation. Held-out
            rows are then read from it.
        search: Other values for the optimizer's options, to try in the same fit: a dict of lists
            for every combination, or a list of dicts. ``restore_best`` gives the winner's weights.
    """

    _fit: Fit | None  # The latest fit.
    _draws: Draws | None  # It is set from a fit's setup to its end.
    _trains: bool  # Whether the fit that is under way has begun to train.

    def __init__(
        self,
        method: MethodName = "auto",
        *,
        folds: int | Sequence[int] | Tensor | np.ndarray = 5,
        seed: int = 0,
        loss: Callable[[Tensor, Tensor], Tensor] | nn.Module | None = None,
        target: int | str | None = None,
        groups: int | str | Sequence[Any] | Callable[[Any], Any] | None = None,
        metrics: Metrics | None = None,
        every_n_steps: int | None = None,
        restore_best: bool = False,
        on_unsupported: Literal["raise", "warn"] = "raise",
        prefix: str = "est_",
        max_memory: int | float | str = DEFAULT_MEMORY,
        blocks: int | None = None,
        tracked_rows: int | None = None,
        ensemble: bool | Callable[[Any], Any] = False,
        validate: bool = False,
        monitor: str | None = None,
        mode: Mode | None = None,
        eval_dataset: Dataset[Any] | None = None,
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
            validate=validate,
            eval_dataset=eval_dataset,
            search=search,
        )
        check_choice("restore_best", restore_best, (False, True))
        check_choice("on_unsupported", on_unsupported, ("raise", "warn"))
        if not isinstance(prefix, str):
            raise TypeError(f"prefix must be a string, not {prefix!r}.")
        if every_n_steps is not None:
            every_n_steps = whole_number("every_n_steps", every_n_steps)
        self._settings = Settings(every_n_steps, restore_best, on_unsupported, prefix)
        history = History(
            restore_best,
            make_monitor(monitor, mode, prefix, options.metrics, validate, bool(search)),
        )
        self._result = Result(options, history, new_metric())
        self._forget_fit()
        self._loaded: dict[str, Any] | None = None  # A checkpoint's state, until a fit uses it.

    @property
    def active_method(self) -> str | None:
        """The method in use, or None. ``"auto"`` may turn from ``"onsager"`` to ``"folds"``."""
        return self._result.method

    @property
    def metric(self) -> GeneralizationError:
        """The torchmetrics metric that computes the errors. ``compute()`` gives the newest."""
        return self._result.metric

    @property
    def history(self) -> dict[str, list[Any]]:
        """Every estimate so far, in columns: ``"step"``, and each logged key."""
        columns = self._result.history.columns.items()
        named = {self._settings.prefix + name: list(column) for name, column in columns}
        return {"step": list(self._result.history.steps), **named}

    @property
    def best_step(self) -> int | None:
        """After how many optimizer steps the monitored value was best."""
        return self._result.best_step

    @property
    def best_weights(self) -> dict[str, Any] | None:
        """The model's ``state_dict`` at ``best_step``, if ``restore_best`` is set."""
        return self._result.history.best_weights

    def out_of_sample(self, batch: Any = None) -> OutOfSample:
        """Each training row's out-of-sample ``prediction``, ``loss``, ``fold`` and ``target``.

        They describe the weights that the fit left in the model: the last, or with
        ``restore_best`` the best.

        Args:
            batch: The rows to look up, in the form of a batch. By default the whole training
                set, in its own order.
        """
        return self._result.out_of_sample(batch)

    def onsager(self, batch: Any = None) -> OnsagerRecord:
        """The quantities of the paper's Algorithm 1, for the rows of :meth:`out_of_sample`.

        During a fit they are those of the newest estimate, and afterwards those of the weights
        that the fit left. Under folds this raises, and says what kept the run from Onsager.
        """
        return self._result.onsager(batch)

    def error_interval(self, coverage: float = 0.95) -> tuple[float, float]:
        """``(low, high)`` for the test error of the weights that the fit left in the model."""
        return self._result.error_interval(coverage)

    def summary(self) -> Table[str, Figure]:
        """The figures to report for the weights that the fit left. The dict prints as a table.

        It maps ``test_error``, ``train_error``, ``test_<name>`` for each metric and, with an
        ensemble, ``ensemble_test_error`` to a ``value`` and a 95% interval from ``low`` to
        ``high``. The training error is exact, so its interval has no width. The intervals and the
        ensemble's figure are measured to hold, and not proved.
        """
        return self._result.summary()

    def candidates(self) -> Table[str, Candidate]:
        """Rank the candidates of ``search=`` as ``compare`` would, each at its own best step.

        Each record also has the candidate's ``settings`` and ``best_step``.
        """
        return self._result.candidates()

    def ensemble(self) -> Ensemble:
        """The model and its fold copies as one module, for the weights that the fit left.

        The logged errors describe one model. :meth:`summary` has the ensemble's too.
        """
        return self._result.ensemble()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the training error, the estimate with its interval, and the best step."""
        if not self._result.history.steps:
            raise no_estimate()
        return plot_history(self._result.history, ax)

    @cached_property
    def state_key(self) -> str:  # type: ignore[override]
        """The name of this callback's state in a checkpoint. Lightning reads it at every hook."""
        return f"GeneralizationEstimator{{'prefix': {self._settings.prefix!r}}}"

    def state_dict(self) -> dict[str, Any]:
        if self._fit is None:
            return self._loaded or {}
        result = self._result
        if self._restored_earlier_step:
            problem = "restore_best had put earlier weights in the model"
            return {**result.state_dict(), "stopped": problem}
        return result.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Validation and testing load checkpoints too, so only a fit acts on this.
        self._loaded = state_dict

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        self._close_draws()
        self._loaded, self._draws, self._trains = None, Draws(trainer), False
        cause = strategy_objection(trainer)
        if cause and self._settings.on_unsupported == "raise":
            self._close_draws()
            raise UnsupportedSetupError([cause])

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._loaded and "last_weights" in self._loaded:  # The file's own are the best step's.
            self._loaded = dict(self._loaded)
            pl_module.load_state_dict(self._loaded.pop("last_weights"), strict=False)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._draws = self._draws or Draws(trainer)
        self._start_new_result(trainer)
        self._fit = Fit(trainer, pl_module, self._settings, self._result, self._draws)
        loaded, self._loaded, self._trains = self._loaded, None, True
        self._fit.start(self, loaded)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._fit and self._trains:
            self._fit.see_batch(batch_idx)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._fit and self._trains:
            self._fit.end_batch(batch_idx)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit and self._trains and not trainer.sanity_checking:
            self._fit.before_validation()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit and self._trains:
            self._fit.end_epoch()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        states, weights = checkpoint.get("callbacks", {}), checkpoint.get("state_dict", {})
        if self.state_key in states:
            states[self.state_key] = sharing_with(weights, states[self.state_key])

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        fit, result = self._stop_listening(), self._result
        if fit is None:
            self._end_fit_without_steps(trainer, pl_module)
            return
        fit.close(keep=True)
        state: dict[str, Any] | None = result.state_dict()
        # If the estimate stopped, later weights may be better than any that it saw.
        restored = not result.stopped and self._restore_best(trainer, pl_module)
        if restored and state and result.history.best is not result.history.latest:
            state = at_best_step(state)
            if fit.replaced:
                fit.notices.warn(
                    "restored",
                    f"restore_best put back the weights of step {self.best_step}, in place of the "
                    "average that training ended with, whose estimate is worse.",
                )
        continuity.remember(pl_module, self._settings.prefix, state)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        fit = self._stop_listening()
        if fit is None:
            return
        alone = trainer.world_size == 1  # Other ranks would not join in gathering the state.
        with suppress(Exception):  # The user's exception matters more than one of ours.
            if alone:
                fit.recover()
            fit.close(keep=alone)
            state = self._result.state_dict()
            if "steps" in state:
                continuity.remember(pl_module, self._settings.prefix, state)
        fit.close(keep=False)  # It does nothing unless the block above has failed.
        interrupted = isinstance(exception, KeyboardInterrupt)
        if interrupted and self.best_weights and trainer.is_global_zero:
            warn(
                "Training was interrupted, so restore_best left the last weights in the model: "
                f"fit again to go on. For those of step {self.best_step}, call "
                "model.load_state_dict(estimator.best_weights)."
            )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the arguments and the history, but not the run."""
        result = self._result
        # Lightning sets ``log`` and ``log_dict`` at each fit, to methods of the user's model.
        of_the_run = ("_result", "_fit", "_draws", "_trains", "log", "log_dict")
        return {
            **{name: value for name, value in vars(self).items() if name not in of_the_run},
            "_options": result.options,
            "_history": result.history,
            "_metric": result.metric,
            "_restored": result.restored,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_callback(state)
        self._result = Result(state.pop("_options"), state.pop("_history"), state.pop("_metric"))
        self._result.restored = state.pop("_restored")
        vars(self).update(state)
        self._forget_fit()

    @property
    def _restored_earlier_step(self) -> bool:
        """Whether ``restore_best`` has put other weights in the model than the last."""
        history = self._result.history
        return self._result.restored and history.best is not history.latest

    def _scorecard(self) -> Scorecard:
        """Each row's result, for ``compare``."""
        return self._result.scorecard()

    def _forget_fit(self) -> None:
        self._fit, self._draws, self._trains = None, None, False

    def _start_new_result(self, trainer: Trainer) -> None:
        options, metric = self._result.options, self._result.metric
        metric.reset()
        monitor = self._result.history.monitor.following(watched_keys(trainer))
        history = History(self._settings.restore_best, monitor)
        self._result = Result(options, history, metric)

    def _stop_listening(self) -> Fit | None:
        """Ignore all hooks from here on. Returns the fit that was training, if one was."""
        self._close_draws()
        trained, self._trains = self._trains, False
        return self._fit if trained else None

    def _close_draws(self) -> None:
        if self._draws:
            self._draws.close()
        self._draws = None

    def _restore_best(self, trainer: Trainer, pl_module: LightningModule) -> bool:
        """Put the best weights back if that was asked for. Returns whether it was done."""
        if not self._settings.restore_best or self.best_weights is None:
            return False
        saver, averagers = unranked_saver(trainer), averaging_callbacks(trainer)
        # Where weights are averaged, the model no longer has those that training would go on with.
        resumable = None
        if saver and not (averagers or any(map(averages, trainer.optimizers))):
            last_weights = copy_to(pl_module.state_dict(), "cpu")
            resumable = {**self.state_dict(), "last_weights": last_weights}
        self._result.restore_best(pl_module, trainer.optimizers)
        for callback in averagers:
            if is_a(callback, "WeightAveraging"):  # It validates and saves with its own copy.
                private.average_model(callback).load_state_dict(self.best_weights)
        if saver and (self._restored_earlier_step or self._ended_unsaved(saver, trainer)):
            with ExitStack() as undo:
                undo.callback(Intercept(self, "state_dict", lambda own: resumable or own()).remove)
                save_as_best(saver, trainer, self.best_step)
        return True

    def _ended_unsaved(self, saver: Any, trainer: Trainer) -> bool:
        """Whether the weights have changed since the checkpoint callback last saved them."""
        is_behind = private.last_saved_step(saver) != trainer.global_step
        return self._fit is not None and (is_behind or self._fit.replaced)

    def _end_fit_without_steps(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Keep the results of an earlier fit, unless a checkpoint has brought others."""
        if self._loaded and "history" in self._loaded:  # The resumed run was already complete.
            state = upgraded(self._loaded)
            self._fit = None
            self._start_new_result(trainer)
            self._result.recall(state, pl_module)
            self._restore_best(trainer, pl_module)
        has_no_rows = trainer.num_training_batches == 0 and trainer.limit_train_batches != 0
        if has_no_rows and self._settings.on_unsupported == "raise":
            raise refusal("the loader yields no rows", "check the data set, and drop_last")
