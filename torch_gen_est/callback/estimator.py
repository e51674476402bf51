"""The callback."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from torch_gen_est.base.arguments import whole_number
from torch_gen_est.base.errors import Notices, UnsupportedSetupError, refusal
from torch_gen_est.callback import continuity
from torch_gen_est.callback.fit import Fit, Settings
from torch_gen_est.callback.namespaces import Callback
from torch_gen_est.callback.step import strategy_objection
from torch_gen_est.engine.checkpoint import check_format
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import DEFAULT_MEMORY, Method, Metrics, check_choice, make_options
from torch_gen_est.engine.provenance import shared_ledger
from torch_gen_est.engine.results import OutOfSample, out_of_sample
from torch_gen_est.plot import plot_history

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GeneralizationEstimator(Callback):
    """Logs an estimate of the test error, from the training rows alone.

    The keys are ``est_test_error``, ``est_train_error``, ``est_gap`` and ``est_test_error_se``.
    Training is not changed in any way.

    Args:
        method: ``"folds"`` cross-validates in lockstep and fits any MLP. ``"onsager"`` corrects the
            model's own predictions, for SGD. ``"paper"`` is Algorithm 1 of Han and Imaizumi
            exactly. ``"auto"`` takes ``"onsager"`` where it is as good, and else ``"folds"``.
        folds: How many copies of the model ``"folds"`` trains.
        loss: The error to estimate, as ``loss(prediction, target)`` with one value per row.
            By default the loss of ``training_step``, without factors and penalties.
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
    """

    def __init__(
        self,
        method: Method = "auto",
        *,
        folds: int = 5,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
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
    ) -> None:
        self._options = make_options(
            method, folds, loss, target, groups, metrics, max_memory, blocks, tracked_rows
        )
        check_choice("restore_best", restore_best, (False, True))
        check_choice("on_unsupported", on_unsupported, ("raise", "warn"))
        if not isinstance(prefix, str):
            raise TypeError(f"prefix must be a string, not {prefix!r}.")
        if every_n_steps is not None:
            every_n_steps = whole_number("every_n_steps", every_n_steps)
        self._settings = Settings(every_n_steps, restore_best, on_unsupported, prefix)
        self._history = History(keep_weights=restore_best)
        self._ledger = shared_ledger()
        self._fit: Fit | None = None
        self._loaded: dict[str, Any] | None = None
        self._restored = False

    @property
    def active_method(self) -> str | None:
        """The method in use, or None. ``"auto"`` may change it once, after the first epoch."""
        fit = self._fit
        if fit is None or fit.stopped or fit.engine is None or fit.engine.methods is None:
            return None
        return fit.engine.methods.name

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

    def out_of_sample(self, batch: Any = None) -> OutOfSample:
        """Each training row's out-of-sample ``prediction``, its ``loss``, and its ``fold``.

        They describe the weights that the fit left in the model: the last, or with
        ``restore_best`` the best.

        Args:
            batch: The rows to look up, in the form of a batch. By default the whole training
                set, in its own order.
        """
        if self._fit and self._fit.stopped:
            raise RuntimeError("The estimate stopped before the fit did.") from self._fit.stopped
        estimate = self._history.best if self._restored else self._history.latest
        engine = self._fit.engine if self._fit else None
        if estimate is not None and engine is None:
            raise RuntimeError(
                "This callback holds the history of a run but not its rows: it was pickled, or "
                "resumed a run that was complete. Resume for at least one more step."
            )
        if estimate is None or engine is None or self.active_method is None:
            raise _no_estimate()
        if batch is not None:
            return out_of_sample(engine, estimate, [batch])
        if engine.source.scan is None or not engine.source.ordered:
            raise ValueError("The training rows have no fixed order. Pass the batch to look up.")
        return out_of_sample(engine, estimate, engine.source.scan())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the training error, the estimate with its band, and the best step."""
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
        if self._restored and self.best_step != state.get("steps"):
            return {**state, "stopped": "restore_best had put earlier weights in the model"}
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Validation and testing load checkpoints too, so only a fit acts on this.
        self._loaded = state_dict

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        self._fit, self._loaded, self._restored = None, None, False
        cause = strategy_objection(trainer)
        if cause and self._settings.on_unsupported == "raise":
            raise UnsupportedSetupError([cause])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._history = History(keep_weights=self._settings.restore_best)
        self._fit = Fit(trainer, pl_module, self._settings, self._history, self._ledger)
        loaded, self._loaded = self._loaded, None
        self._fit.start(self._options, loaded)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._fit:
            self._fit.begin_batch(batch, batch_idx)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._fit:
            self._fit.end_batch(outputs, batch_idx)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit and trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._fit.before_validation()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit:
            self._fit.end_epoch()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._fit:
            self._fit.provenance.note()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is None:
            self._fit_without_steps(trainer, pl_module)
            return
        state = self._fit.state_dict()
        self._fit.provenance.note()
        if not self._fit.stopped:  # If it did, later weights may be better than any that it saw.
            self._restore_best(pl_module)
            self._fit.provenance.note()
        described = self._fit.engine.updates.last_weights if self._fit.engine else None
        if state and described is not None:
            continuity.remember(pl_module, self._settings.prefix, state, described)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if self._fit and self._fit.engine:
            self._fit.engine.release()
            self._fit.provenance.note()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the arguments and the history, not the run."""
        return {**vars(self), "_fit": None, "_ledger": shared_ledger()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only a spawned worker receives the ledger itself. Any other copy of it is stale."""
        vars(self).update(state)
        if "_ledger" not in state or not self._ledger.is_shared():
            self._ledger = shared_ledger()

    def _restore_best(self, pl_module: LightningModule) -> None:
        if self._settings.restore_best and self._history.best_weights is not None:
            pl_module.load_state_dict(self._history.best_weights)
            self._restored = True

    def _fit_without_steps(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._loaded and "history" in self._loaded:  # The resumed run was already complete.
            check_format(self._loaded)
            self._history.load_state_dict(self._loaded["history"], Notices())
            self._restore_best(pl_module)
        if trainer.num_training_batches == 0 and trainer.limit_train_batches != 0:
            error = refusal("the loader yields no rows", "check the data set, and drop_last")
            if self._settings.on_unsupported == "raise":
                raise error


def _no_estimate() -> RuntimeError:
    return RuntimeError(
        'There is no estimate in this process. Fit first; under "ddp_spawn" results stay in the '
        'workers, so read trainer.callback_metrics or use strategy="ddp".'
    )
