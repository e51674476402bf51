"""The callback."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from torch_gen_est.base.arguments import whole_number
from torch_gen_est.base.errors import Notices, UnsupportedSetupError, refusal, warn
from torch_gen_est.callback import continuity, private
from torch_gen_est.callback.draws import Draws
from torch_gen_est.callback.fit import Fit, Settings
from torch_gen_est.callback.namespaces import Callback, is_a
from torch_gen_est.callback.step import LightningStep, averaging_callbacks, strategy_objection
from torch_gen_est.engine import checkpoint, ensembles
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import DEFAULT_MEMORY, Method, Metrics, check_choice, make_options
from torch_gen_est.engine.provenance import shared_ledger
from torch_gen_est.engine.results import OutOfSample
from torch_gen_est.engine.scoring import new_metric, recall
from torch_gen_est.ensemble.module import Ensemble
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.plot import plot_history
from torch_gen_est.replica.optimizers import averages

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
        folds: How many copies of the model ``"folds"`` trains.
        loss: The error to estimate, as ``loss(prediction, target)`` with one value per row.
            By default the loss of ``training_step``: without factors and penalties if it is
            recognised, and else whatever the step returns.
        target: The target's position or name in the batch, where that cannot be worked out.
        groups: Keeps related rows in one fold. A position or name in the batch, a function of the
            batch, or one label per row of the data set.
        metrics: torchmetrics metrics to compute on the out-of-sample predictions. Each is logged
            as ``est_test_<name>``.
        every_n_steps: Score after every so many optimizer steps, besides each epoch's end.
            By default, at some of the steps that Lightning logs.
        restore_best: Put the weights of ``best_step`` back when the fit ends.
        on_unsupported: ``"warn"`` lets a run that cannot be estimated go on without an estimate.
        prefix: The start of every logged key.
        max_memory: Refuse to hold more than this on one device: bytes, or text like ``"2GB"``.
        blocks: For the Onsager methods, how many blocks past steps are merged into.
        tracked_rows: For the Onsager methods, how many rows' curvature is followed.
        ensemble: Give each copy initial weights of its own, for :meth:`ensemble`. A function in
            place of ``True`` is called with each copy, to set them.
        validate: Run the module's ``validation_step`` on each copy's held-out rows, and log all
            that it logs as ``est_<name>``.
    """

    _trains = False  # Whether the fit that is under way has begun to train.

    def __init__(
        self,
        method: Method = "auto",
        *,
        folds: int = 5,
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
    ) -> None:
        sizes = max_memory, blocks, tracked_rows
        self._options = make_options(
            method, folds, loss, target, groups, metrics, *sizes, ensemble, validate
        )
        check_choice("restore_best", restore_best, (False, True))
        check_choice("on_unsupported", on_unsupported, ("raise", "warn"))
        if not isinstance(prefix, str):
            raise TypeError(f"prefix must be a string, not {prefix!r}.")
        if every_n_steps is not None:
            every_n_steps = whole_number("every_n_steps", every_n_steps)
        self._settings = Settings(every_n_steps, restore_best, on_unsupported, prefix)
        self._history = History(keep_weights=restore_best)
        self._metric, self._ledger = new_metric(), shared_ledger()
        self._fit: Fit | None = None
        self._draws: Draws | None = None  # From a fit's setup to its end.
        self._loaded: dict[str, Any] | None = None
        self._complete: tuple[Any, LightningModule, dict[str, Any]] | None = None
        self._restored = False

    @property
    def active_method(self) -> str | None:
        """The method in use, or None. ``"auto"`` may change it once, after the first epoch."""
        return self._fit.method if self._fit else None

    @property
    def metric(self) -> GeneralizationError:
        """The torchmetrics metric that computes the errors. ``compute()`` gives the newest."""
        return self._metric

    @property
    def history(self) -> dict[str, list[Any]]:
        """Every estimate so far, in columns: ``"step"``, and each logged key."""
        columns = self._history.columns.items()
        named = {self._settings.prefix + name: list(column) for name, column in columns}
        return {"step": list(self._history.steps), **named}

    @property
    def best_step(self) -> int | None:
        """After how many optimizer steps the estimate was lowest."""
        return self._history.best.step if self._history.best else None

    @property
    def best_weights(self) -> dict[str, Any] | None:
        """The model's ``state_dict`` at ``best_step``, if ``restore_best`` is set."""
        return self._history.best_weights

    def out_of_sample(self, batch: Any = None) -> OutOfSample:
        """Each training row's out-of-sample ``prediction``, ``loss``, ``fold`` and ``target``.

        They describe the weights that the fit left in the model: the last, or with
        ``restore_best`` the best.

        Args:
            batch: The rows to look up, in the form of a batch. By default the whole training
                set, in its own order.
        """
        self._check_estimate()
        if not (self._fit and (results := self._fit.results())):
            raise RuntimeError(
                "This callback holds the history of a run but not its rows: it was pickled, or "
                "resumed a run that was complete. Resume for at least one more step."
            )
        return results.out_of_sample(self._history, self._restored, batch)

    def error_interval(self, coverage: float = 0.95) -> tuple[float, float]:
        """``(low, high)`` for the test error of the weights that the fit left in the model."""
        self._check_estimate()
        return self._history.error_interval(self._restored, coverage)

    def ensemble(self) -> Ensemble:
        """The model and its fold copies as one module, for the weights that the fit left.

        The logged errors describe one model. The ensemble's is usually lower.
        """
        ensembles.check_wanted(self._options)
        self._check_estimate()
        fit = self._fit
        trainer, module, state = (
            (fit.trainer, fit.module, fit.state_dict())
            if fit
            else self._complete or (None, None, {})
        )
        if "ensemble" not in state or module is None:
            raise RuntimeError(
                "This callback was pickled, which keeps the history of a run but not its copies. "
                "Save the ensemble itself, or resume from a checkpoint."
            )
        training = LightningStep(trainer, module)
        return ensembles.build(state["ensemble"], self._history, self._restored, training)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the training error, the estimate with its interval, and the best step."""
        if not self._history.steps:
            raise _no_estimate()
        return plot_history(self._history, ax)

    @property
    def state_key(self) -> str:
        return f"GeneralizationEstimator{{'prefix': {self._settings.prefix!r}}}"

    def state_dict(self) -> dict[str, Any]:
        if self._fit is None:
            return self._loaded or {}
        state = self._fit.state_dict()
        if self._restored and self._history.best is not self._history.latest:
            return {**state, "stopped": "restore_best had put earlier weights in the model"}
        return state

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

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._history = History(keep_weights=self._settings.restore_best)
        self._draws = self._draws or Draws(trainer)
        self._metric.reset()
        shared = self._history, self._metric, self._draws, self._ledger
        self._fit = Fit(trainer, pl_module, self._settings, self._options, *shared)
        loaded, self._loaded, self._complete = self._loaded, None, None
        self._restored, self._trains = False, True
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
        if self._fit:
            self._fit.provenance.note()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._close_draws()
        fit, trained, self._trains = self._fit, self._trains, False
        if fit is None or not trained:
            self._fit_without_steps(trainer, pl_module)
            return
        fit.close(keep=True)
        fit.provenance.note()
        state: dict[str, Any] | None = fit.state_dict()
        # If the estimate stopped, later weights may be better than any that it saw.
        if not fit.stopped and self._restore_best(trainer, pl_module) and state:
            fit.provenance.note()
            if self._history.best is not self._history.latest:
                state = checkpoint.at_best_step(state)
                if fit.replaced:
                    fit.notices.warn(
                        "restored",
                        f"restore_best put back the weights of step {self.best_step}, in place of "
                        "the average that training ended with, whose estimate is higher.",
                    )
        continuity.remember(pl_module, self._settings.prefix, state)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._close_draws()
        fit, trained, self._trains = self._fit, self._trains, False
        if fit is None or not trained:
            return
        alone = trainer.world_size == 1  # Other ranks would not join in gathering the state.
        with suppress(Exception):  # The user's exception matters more.
            fit.settle() if alone else None
            fit.close(keep=alone)
            if "steps" in (state := fit.state_dict()) or fit.provenance.moved:
                continuity.remember(pl_module, self._settings.prefix, state)
        fit.close(keep=False)
        fit.provenance.note()
        if (
            isinstance(exception, KeyboardInterrupt)
            and self.best_weights
            and trainer.is_global_zero
        ):
            warn(
                "Training was interrupted, so restore_best left the last weights in the model: "
                f"fit again to go on. For those of step {self.best_step}, call "
                "model.load_state_dict(estimator.best_weights)."
            )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the arguments and the history, not the run."""
        run = {"_fit": None, "_draws": None, "_complete": None, "_trains": False}
        return {**vars(self), **run, "_ledger": shared_ledger()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only a spawned worker receives the ledger itself. Any other copy of it is stale."""
        vars(self).update({"_draws": None, "_complete": None, "_metric": new_metric(), **state})
        if "_metric" not in state:  # An earlier release pickled it.
            recall(self._metric, self._history.latest)
        if "_ledger" not in state or not self._ledger.is_shared():
            self._ledger = shared_ledger()

    def _check_estimate(self) -> None:
        if self._fit and self._fit.stopped:
            raise RuntimeError("The estimate stopped before the fit did.") from self._fit.stopped
        if self._history.latest is None:
            raise _no_estimate()

    def _close_draws(self) -> None:
        if self._draws:
            self._draws.close()
        self._draws = None

    def _restore_best(self, trainer: Trainer, pl_module: LightningModule) -> bool:
        if not self._settings.restore_best or (weights := self.best_weights) is None:
            return False
        for optimizer in filter(averages, trainer.optimizers):
            optimizer.eval()  # type: ignore[attr-defined]  # Or a later call would spoil them.
        pl_module.load_state_dict(weights)
        for callback in averaging_callbacks(trainer):
            if is_a(callback, "WeightAveraging"):  # It validates and saves with its own copy.
                private.average_model(callback).load_state_dict(weights)
        self._restored = True
        return True

    def _fit_without_steps(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """The results of an earlier fit stay, unless a checkpoint brought others."""
        if self._loaded and "history" in self._loaded:  # The resumed run was already complete.
            state = checkpoint.upgraded(self._loaded)
            self._fit, self._complete, self._restored = None, (trainer, pl_module, state), False
            self._history = History(keep_weights=self._settings.restore_best)
            self._history.load_state_dict(state["history"], Notices())
            recall(self._metric, self._history.latest)
            self._restore_best(trainer, pl_module)
        if trainer.num_training_batches == 0 and trainer.limit_train_batches != 0:
            error = refusal("the loader yields no rows", "check the data set, and drop_last")
            if self._settings.on_unsupported == "raise":
                raise error


def _no_estimate() -> RuntimeError:
    return RuntimeError(
        'There is no estimate in this process. Fit first; under "ddp_spawn" results stay in the '
        'workers, so read trainer.callback_metrics or use strategy="ddp".'
    )
