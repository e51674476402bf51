"""The callbacks and schedulers that watch our keys."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torch_gen_est.base import limits
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a, overrides
from torch_gen_est.callback.readers import (
    Clues,
    can_spell,
    find_clues,
    is_stopper_or_checkpoint,
    noting_reads,
    pieces_of,
)
from torch_gen_est.engine.monitor import Monitor, name_of
from torch_gen_est.engine.summary import ERROR_NAMES

_IN_TRAINING = ("on_train_batch_end", "on_train_epoch_end")
_IN_VALIDATION = ("on_validation_epoch_end", "on_validation_end")
# After the prefix, the keys that we log in training start with one of these.
_KEY_STARTS = ("test_", *ERROR_NAMES)
# A fit with no set end is taken to last this many epochs, which is Lightning's default.
_ASSUMED_EPOCHS = 1000


class Monitors:
    """Manages the *monitors*: the callbacks and schedulers that act on a key of ours.

    It keeps them from values that would mislead them, and calls those that would never be called.

    Args:
        prefix: What all our keys start with.
        validates: Whether we log validation metrics too, so that any key with the prefix may be
            ours.

    Attributes:
        step_intervals: A checkpoint looks at our keys after every so many optimizer steps.
        batch_intervals: A scheduler looks at them after every so many batches of an epoch.
        read_at_validation: Whether a monitor may look at them when a validation ends.
    """

    def __init__(self, trainer: Any, module: Any, prefix: str, validates: bool) -> None:
        self._trainer = trainer
        self._module = module
        self._prefix = prefix
        if validates and prefix:
            self._key_starts: tuple[str, ...] = (prefix,)
        else:
            self._key_starts = tuple(prefix + start for start in _KEY_STARTS)
        self._open = self._excused = False

        self._has_validated = False
        self._epochs = 0  # How many epochs of this fit have ended.

        self._stoppers: list[Any] = []
        self._checkpoints: list[Any] = []
        # These monitors have only validation hooks, as Optuna's pruning does, so we can call them.
        self._after_validation: list[Any] = []
        # These may be waiting for a validation too, but have other work and cannot be called. Each
        # is listed with its key, until it is seen to read one of ours in training.
        self._unproven: list[tuple[Any, str]] = []
        self.read_at_validation = False
        self._sort_callbacks()
        self._plateaus = [c for c in trainer.lr_scheduler_configs if self._is_key(c.monitor)]
        self._step_plateaus = [c for c in self._plateaus if c.interval == "step"]
        self.step_intervals = [*filter(None, map(private.step_interval, self._checkpoints))]
        self.batch_intervals = [config.frequency for config in self._step_plateaus]

    def _is_key(self, value: Any) -> bool:
        return issubclass(type(value), str) and str.startswith(value, self._key_starts)

    def _find_clues(self, owner: Any) -> Clues:
        """The clues in a callback or the module, which may also join a key from its parts."""
        clues = find_clues(owner, self._is_key)
        if clues.key or not clues.reads_metrics:
            return clues
        pieces = pieces_of(clues.texts)
        keys = (self._prefix + name for name in ERROR_NAMES)
        return clues._replace(key=next((key for key in keys if can_spell(key, pieces)), None))

    def _key_ending_in(self, texts: set[str]) -> str | None:
        """A key of ours of which one of ``texts`` is the name, with the prefix left to be added."""
        names = {piece.lstrip("_/") for piece in pieces_of(texts)}
        return next((self._prefix + name for name in ERROR_NAMES if name in names), None)

    def _sort_callbacks(self) -> None:
        """Find the monitors among the callbacks, inside them, and in the module's own hooks."""
        module = self._module
        own = self._find_clues(module)
        builtins = {}
        for owner in (*self._trainer.callbacks, module):
            clues = own if owner is module else self._find_clues(owner)
            if owner is not module:
                builtins.update({id(builtin): builtin for builtin in clues.builtins})
            hooks = [hook for hook in _IN_VALIDATION if overrides(owner, hook)]
            if is_stopper_or_checkpoint(owner) or not (hooks and clues.reads_metrics):
                continue
            self.read_at_validation |= bool(clues.key or own.key)
            trains = owner is module or any(overrides(owner, hook) for hook in _IN_TRAINING)
            if clues.key and not trains:
                self._after_validation.append(owner)
            elif owner is module:
                in_hooks = find_clues([getattr(module, hook) for hook in hooks], self._is_key)
                if own.key and in_hooks.reads_metrics:
                    self._unproven.append((module, own.key))
            elif key := clues.key or own.key:  # A callback may take the key's name from the module.
                self._unproven.append((owner, key))
            elif not trains and (key := self._key_ending_in(clues.texts)):
                # The key may be another's, so calling the callback could end the fit with an error.
                self._unproven.append((owner, key))
                self.read_at_validation = True
        self._stoppers = [c for c in builtins.values() if is_a(c, "EarlyStopping")]
        self._checkpoints = [c for c in builtins.values() if is_a(c, "ModelCheckpoint")]
        self.read_at_validation |= bool(builtins)

    def allow(self, allowed: bool) -> None:
        """Let the monitors act on our keys, or keep them from it.

        An estimate from part of the first epoch covers other rows than later ones do, so a lucky
        one must not become the best checkpoint or start a count of patience.
        """
        self._open = allowed
        for config, frequency in zip(self._step_plateaus, self.batch_intervals, strict=True):
            config.frequency = frequency if allowed or self._excused else sys.maxsize

    @contextmanager
    def gated(self) -> Iterator[None]:
        """A context in which monitors ignore our keys, until :meth:`allow` lets them act."""
        with ExitStack() as stack:
            self.allow(False)
            stack.callback(self.allow, True)
            for owner, _ in self._unproven:
                for hook in _IN_TRAINING:
                    if owner is not self._module and overrides(owner, hook):
                        stack.callback(Intercept(owner, hook, partial(self._listen, owner)).remove)
            for callback in (*self._stoppers, *self._checkpoints):
                for hook in (*_IN_TRAINING, "on_validation_end"):
                    stack.callback(Intercept(callback, hook, partial(self._gate, callback)).remove)
            for checkpoint in self._checkpoints:
                intercept = Intercept(checkpoint, "check_monitor_top_k", self._is_among_best)
                stack.callback(intercept.remove)
            yield

    def note_validation(self) -> None:
        """Note that the Trainer has begun a validation."""
        self._has_validated = True

    def end_epoch(self, notices: Notices) -> None:
        """Call the monitors that wait for a validation which will never run, or warn of them."""
        self._epochs += 1
        if self._has_validated or self._count_validations():
            return
        for callback in self._after_validation:
            for hook in _IN_VALIDATION:
                getattr(callback, hook)(self._trainer, self._module)
        if self._epochs == limits.EARLY_EPOCHS:  # By now each hook has had a whole estimate.
            self._warn_of_unproven(notices)

    def end_fit(self, notices: Notices) -> None:
        """Warn of monitors that have waited for a validation all through the fit."""
        if self._has_validated or self._trainer.fast_dev_run or not self._epochs:
            return
        if not self._count_validations():
            self._warn_of_unproven(notices)
        elif not self._trainer.should_stop:  # One seemed due, as when they go by the clock.
            self._unproven += [(callback, "our key") for callback in self._after_validation]
            self._warn_of_unproven(notices)
            self._warn_of_waiting(notices, validations=0)

    def _warn_of_unproven(self, notices: Notices) -> None:
        for owner, key in self._unproven:
            name = type(owner).__name__
            notices.warn(
                f"unread by {name}",
                f"{name} seems to wait for a validation to read {key}, but none runs. Have it read "
                "the key in on_train_epoch_end, or let the Trainer validate.",
            )

    def warn_about_settings(self, notices: Notices, always_fresh: bool) -> None:
        """Warn of monitors that will never see our keys, or will see stale values.

        ``always_fresh`` says that there is a new estimate after every step.
        """
        if self._trainer.fast_dev_run:
            return
        self._warn_of_waiting(notices, self._count_validations())
        for checkpoint in self._checkpoints:
            if private.saves_by_clock(checkpoint) and not always_fresh:
                notices.warn(
                    "stale",
                    f"ModelCheckpoint saves by the clock, when {checkpoint.monitor!r} may be "
                    "stale: it would rank weights by an earlier step's estimate. Give it "
                    "every_n_train_steps, or give GeneralizationEstimator every_n_steps=1.",
                )

    def warn_of_other_criteria(self, ours: Monitor, notices: Notices) -> None:
        """Warn if ``EarlyStopping`` seems to call another step the best than ``ours`` does.

        A user who names one key here and another there is taken to mean it.
        """
        watched = [(name_of(own.monitor, ours.prefix), own.mode) for own in self._stoppers]
        if (ours.name, ours.mode) in watched:
            return
        for stopper, (name, mode) in zip(self._stoppers, watched, strict=True):
            if name == ours.name or not ours.chosen:
                notices.warn(
                    "other criterion",
                    f"EarlyStopping looks for the {Monitor(name, mode, ours.prefix).meaning}, but "
                    f"best_step and restore_best go by the {ours.meaning}. For one criterion, give "
                    f'both EarlyStopping and the estimator monitor="{stopper.monitor}" and one '
                    f"mode=. To choose the best step by {ours.key} anyway, pass the estimator "
                    f'monitor="{ours.key}".',
                )

    def _warn_of_waiting(self, notices: Notices, validations: float) -> None:
        """Warn of the stoppers and checkpoints that need more validations than the fit has."""
        trainer = self._trainer
        settings = (
            f"check_val_every_n_epoch={trainer.check_val_every_n_epoch} and "
            f"val_check_interval={trainer.val_check_interval}"
        )
        for stopper in self._stoppers:
            # Whether a wrapped one is called is up to its wrapper, which is dealt with on its own.
            if private.checks_at_epoch_end(stopper) or stopper not in trainer.callbacks:
                continue
            if not validations:
                notices.warn(
                    "EarlyStopping",
                    f"EarlyStopping will never check {stopper.monitor!r}: with {settings} it waits "
                    "for a validation that never runs. Give it check_on_train_epoch_end=True.",
                )
            elif validations <= stopper.patience < self._count_epochs():
                notices.warn(
                    "EarlyStopping",
                    f"EarlyStopping checks {stopper.monitor!r} only after a validation. With "
                    f"{settings} the fit has {validations}, too few to use up its patience of "
                    f"{stopper.patience}. Give it check_on_train_epoch_end=True.",
                )
        for checkpoint in self._checkpoints:
            at_end = private.saves_at_epoch_end(checkpoint)
            if at_end is None:  # The user left the choice to Lightning.
                at_end = trainer.check_val_every_n_epoch == 1 and (
                    trainer.val_check_interval == 1.0 or not self._has_validation_data
                )
            waits = checkpoint.every_n_epochs and checkpoint in trainer.callbacks and not at_end
            if waits and not validations:
                notices.warn(
                    "ModelCheckpoint",
                    f"ModelCheckpoint will never save on {checkpoint.monitor!r}: with {settings} "
                    "it waits for a validation that never runs. Give it "
                    "save_on_train_epoch_end=True.",
                )

    def forget(self) -> None:
        """Reset the monitors' best scores, so that any later score beats them.

        This is for scores that come from part of the first epoch.
        """
        for callback in (*self._stoppers, *self._checkpoints):
            worst = torch.tensor(math.inf if callback.mode == "min" else -math.inf, device="cpu")
            if callback in self._stoppers:
                callback.best_score = worst
                callback.wait_count = 0
            elif callback.best_k_models:
                callback.best_k_models = dict.fromkeys(callback.best_k_models, worst)
                callback.best_model_score = callback.kth_value = worst
        for config in self._plateaus:
            if isinstance(config.scheduler, ReduceLROnPlateau):
                config.scheduler.best = math.inf if config.scheduler.mode == "min" else -math.inf
                config.scheduler.num_bad_epochs = 0

    def excuse(self) -> None:
        """Let training go on without our keys, which will not be logged any more."""
        self._excused = True
        self.allow(False)
        # Lightning makes these configs anew for each fit, so the change need not be undone.
        for config in self._plateaus:
            config.strict = False

    @property
    def _has_validation_data(self) -> bool:
        """Whether the Trainer can validate. Until it has counted the batches, we assume some."""
        if not self._trainer.enable_validation:
            return False
        batches = self._trainer.num_val_batches
        return not batches or any(batches)

    def _count_epochs(self) -> float:
        """Count the epochs that the fit has if nothing stops it."""
        trainer = self._trainer
        bounds = [trainer.max_epochs] if (trainer.max_epochs or -1) > 0 else []
        if trainer.max_steps > 0 and 0 < trainer.num_training_batches < math.inf:
            steps = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
            bounds.append(trainer.max_steps / steps)
        return min(bounds, default=_ASSUMED_EPOCHS)

    def _count_validations(self) -> float:
        """Count the validations of a whole fit. The count is infinite if it cannot be foreseen."""
        trainer = self._trainer
        if not self._has_validation_data:
            return 0
        epochs, every = self._count_epochs(), trainer.check_val_every_n_epoch
        if every is not None and every > math.ceil(epochs):
            return 0
        batches, interval = trainer.num_training_batches, getattr(trainer, "val_check_batch", None)
        if not interval or math.inf in (batches, interval):
            return math.inf
        if every in (None, 1):
            return int(epochs * batches // interval)
        return math.ceil(epochs) // every * int(batches // interval)

    def _listen(self, callback: Any, hook: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Stand in for a training hook of a callback, to see whether it reads one of our keys."""
        others = [entry for entry in self._unproven if entry[0] is not callback]
        if len(others) == len(self._unproven) or self._has_validated:
            return hook(*args, **kwargs)
        with noting_reads(self._trainer) as reads:
            result = hook(*args, **kwargs)
        if any(map(self._is_key, reads)):
            self._unproven = others
        return result

    def _gate(self, callback: Any, hook: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        """Stand in for a hook of a stopper or checkpoint. A stopper's may be skipped."""
        if self._open:
            hook(*args, **kwargs)
        elif callback in self._checkpoints:
            # A checkpoint may have other work, such as ``save_last``. It ranks NaN as the worst.
            with self._shown_as_nan(callback.monitor):
                hook(*args, **kwargs)

    @contextmanager
    def _shown_as_nan(self, key: str) -> Iterator[None]:
        """A context in which monitors find NaN under ``key``."""
        metrics = self._trainer.callback_metrics
        hidden = metrics.get(key)
        metrics[key] = torch.tensor(math.nan, device=self._module.device)
        try:
            yield
        finally:
            metrics.pop(key, None)
            if hidden is not None:
                metrics[key] = hidden

    def _is_among_best(self, check: Callable[..., bool], *args: Any, **kwargs: Any) -> bool:
        """Stand in for ``check_monitor_top_k``. Once our keys are gone, no new weights rank."""
        return not self._excused and check(*args, **kwargs)
