"""The module's validation over all folds, and what is said when it cannot be followed."""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Any

import torch

from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.devices import to_host
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.nest import copy_to
from torch_gen_est.callback.validation.callbacks import followed_callbacks, warn_left_out
from torch_gen_est.callback.validation.validator import Validator, has_own_validation
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.step import HeldOutBatch, Learnt
from torch_gen_est.tape import StepContext

_ALL_FOLDS = -1


class OutOfFoldValidation:
    """Validates on all rows as one set, each batch under the fold that holds its rows out.

    A hook that uses the weights before or after the batches would apply one fold's weights to rows
    that they were trained on. Then each fold is validated by itself, and the values are averaged.

    Args:
        new_copy: Makes a copy of the user's module.
        fit: The stand-in for the user's Trainer.
    """

    def __init__(self, new_copy: Callable[[], ModelCopy], fit: Any, notices: Notices) -> None:
        self._new_copy, self._fit, self._notices = new_copy, fit, notices
        self._callbacks = followed_callbacks(fit, notices)
        self._validators: dict[int, Validator] = {}  # By fold, or one under ``_ALL_FOLDS``.
        self._saved: dict[int, Any] = {}  # What a checkpoint holds for validators not yet made.
        self._fold_by_fold = False

    def run(
        self, batches: Sequence[HeldOutBatch], learnt: Mapping[int, Learnt], context: StepContext
    ) -> dict[str, float]:
        """What the validation logs. If it fails with the callbacks, it is run without them."""
        # The context is from before the last step, and a validation comes after it.
        vars(self._fit).update(context.counters, global_step=self._fit.__wrapped__.global_step)
        try:
            return self._run(batches, learnt, context)
        except Exception as error:
            if not (self._callbacks and is_user_error(error)):
                raise
            reason = f"validation on a copy then raised {type(error).__name__}: {error}"
        dropped, self._callbacks, self._validators = self._callbacks, [], {}
        values = self._run(batches, learnt, context)
        for callback in dropped:
            warn_left_out(callback, reason, self._notices)
        return values

    def state_dict(self) -> dict[int, Any]:
        """What the validation keeps from one epoch to the next."""
        return self._saved | {key: one.host.state_dict() for key, one in self._validators.items()}

    def load_state_dict(self, state: dict[int, Any]) -> None:
        """Go on from what :meth:`state_dict` gave."""
        self._saved = dict(state)

    def _run(
        self, batches: Sequence[HeldOutBatch], learnt: Mapping[int, Learnt], context: StepContext
    ) -> dict[str, float]:
        if not self._fold_by_fold:
            values = self._validate(_ALL_FOLDS, batches, learnt, context)
            validator = self._validators[_ALL_FOLDS]
            if validator.callbacks_with_weights:
                for position, name in sorted(validator.callbacks_with_weights.items())[::-1]:
                    reason = f"its {name} uses the weights, which differ from fold to fold"
                    warn_left_out(self._callbacks.pop(position), reason, self._notices)
                self._validators = {}
                return self._run(batches, learnt, context)
            hook = validator.hook_with_weights
            if hook is None:
                return values
            self._fold_by_fold, self._validators = True, {}
            self._notices.warn(
                "validation by fold",
                f"{hook} uses the model's weights, which differ from fold to fold. So "
                "validate=True validates each fold by itself and logs the mean, also of sums and "
                "of metrics of a whole set, such as AUROC. To have one set, use the weights only "
                "in validation_step, and keep no result of them for later batches.",
            )
        found = [
            self._validate(fold, [one for one in batches if one.fold == fold], learnt, context)
            for fold in dict.fromkeys(batch.fold for batch in batches)
        ]
        names = dict.fromkeys(name for values in found for name in values)
        return {name: fmean(values[name] for values in found if name in values) for name in names}

    def _validate(
        self,
        key: int,
        batches: Sequence[HeldOutBatch],
        learnt: Mapping[int, Learnt],
        context: StepContext,
    ) -> dict[str, float]:
        if key not in self._validators:
            self._validators[key] = Validator(
                self._new_copy(), self._fit, self._callbacks, self._notices
            )
        validator = self._validators[key]
        model = validator.host.model
        saved = copy_to(self._saved.pop(key, None), model.device)
        validator.prepare(context, learnt[batches[0].fold], saved)
        with model.runner.as_user():
            logged = validator.run(batches, learnt)
        if not has_own_validation(self._fit):  # Otherwise the hooks also run on the user's module.
            for attempt in validator.attempts:
                self._notices.warn(
                    attempt,
                    f"A validation hook {attempt}, which has no effect: validate=True runs the "
                    "hook on a copy of the module. Move that to on_train_epoch_end, where "
                    "trainer.callback_metrics has the validation's keys with the estimator's "
                    "prefix, such as 'est_val_loss'.",
                )
        tensors = {name: torch.as_tensor(value) for name, value in logged.items()}
        numbers = {name: value for name, value in tensors.items() if value.numel() == 1}
        return dict(zip(numbers, map(float, to_host([*numbers.values()])), strict=True))
