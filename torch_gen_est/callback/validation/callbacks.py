"""Choosing and copying the user's callbacks that log values during a validation."""

import copy
from typing import Any

from torchmetrics import Metric

from torch_gen_est.base.errors import Notices
from torch_gen_est.callback.namespaces import is_a
from torch_gen_est.callback.validation.code import names_used
from torch_gen_est.replica.copying import copy_attribute
from torch_gen_est.replica.model_copy import ModelCopy, keep_local

_EVENTS = ("start", "epoch_start", "batch_start", "batch_end", "epoch_end", "end")
_IN_VALIDATION = [f"on_validation_{event}" for event in _EVENTS]
_IN_TRAINING = [f"on_train_{event}" for event in _EVENTS if "batch" in event or "epoch" in event]
# A callback that uses one of these names would write over its own files, or report twice.
_WRITING = {"open", "write", "write_text", "dump", "save", "savez", "savefig", "to_csv"}
_WRITING |= {"report", "wandb", "mlflow"}


def followed_callbacks(trainer: Any, notices: Notices) -> list[Any]:
    """The callbacks that log in validation and are safe to copy. The others get a warning."""
    followed = []
    for callback in trainer.callbacks:
        names = names_used(callback, _IN_VALIDATION)
        if not names & {"log", "log_dict"} or is_a(callback, "Checkpoint"):
            continue
        shared = names & names_used(callback, _IN_TRAINING) & vars(callback).keys()
        learnt = [name for name in shared if not _is_setting(vars(callback)[name])]
        if names & _WRITING:
            warn_left_out(
                callback, f"it may write elsewhere, by {min(names & _WRITING)!r}", notices
            )
        elif learnt:
            warn_left_out(callback, f"its training hooks also use self.{min(learnt)}", notices)
        else:
            followed.append(callback)
    return followed


def warn_left_out(callback: Any, reason: str, notices: Notices) -> None:
    """Say that what ``callback`` logs in validation gets no estimate."""
    name = type(callback).__name__
    notices.warn(
        f"validation callback {name}",
        f"validate=True does not run the callback {name}, as {reason}, so what it logs in "
        "validation has no estimate. Log those values in the module's validation_step, or in "
        "its on_validation_epoch_end from what the steps have gathered.",
    )


def copy_callback(callback: Any, model: ModelCopy) -> Any:
    """A copy of ``callback`` with a state of its own, which refers to ``model`` and logs there."""
    result, memo = copy.copy(callback), model.memo()
    for name, value in vars(callback).items():
        if name in ("log", "log_dict"):
            setattr(result, name, getattr(model.module, name))
        elif (stand_in := model.runner.stand_in(value)) is not None:
            vars(result)[name] = stand_in
        else:
            vars(result)[name] = copy_attribute(value, memo)
    for value in list(memo.values()):
        if isinstance(value, Metric):
            keep_local(value)
            value.reset()
    return result


def _is_setting(value: object) -> bool:
    return isinstance(value, str | int | tuple)
