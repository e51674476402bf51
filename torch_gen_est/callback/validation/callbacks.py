"""Choosing and copying the user's callbacks that take part in a validation."""

import copy
from typing import Any

from torchmetrics import Metric

from torch_gen_est.base.errors import Notices
from torch_gen_est.callback.namespaces import is_a
from torch_gen_est.callback.validation.code import (
    WALKING,
    names_cleared_by,
    names_set,
    names_used,
    writes_metrics,
)
from torch_gen_est.replica.copying import copy_attribute
from torch_gen_est.replica.model_copy import ModelCopy, keep_local

_EVENTS = ("start", "epoch_start", "batch_start", "batch_end", "epoch_end", "end")
IN_VALIDATION = [f"on_validation_{event}" for event in _EVENTS]
IN_TRAINING = [f"on_train_{event}" for event in _EVENTS if "batch" in event or "epoch" in event]
_AT_START = IN_VALIDATION[:2]
# A callback that uses one of these names would write over its own files, or report twice.
_WRITING = {"open", "write", "write_text", "dump", "save", "savez", "savefig", "to_csv"}
_WRITING |= {"report", "wandb", "mlflow"}


def followed_callbacks(trainer: Any, notices: Notices) -> list[Any]:
    """The callbacks that log in validation or reset the module's state, and are safe to copy.

    One that logs and is not safe gets a warning.
    """
    followed, layers = [], list(trainer.lightning_module.modules())
    state = {name for layer in layers for name in vars(layer)} | WALKING
    state.update(name for layer in layers for name, _ in layer.named_children())
    state.update(name for layer in layers for name, _ in layer.named_buffers(recurse=False))
    for callback in trainer.callbacks:
        names, own = names_used(callback, IN_VALIDATION), vars(callback)
        logs = names & {"log", "log_dict"} or writes_metrics(callback, IN_VALIDATION)
        resets = state & names_cleared_by(callback, _AT_START, layers[0])
        if not (logs or resets) or is_a(callback, "Checkpoint"):
            continue
        shared = names & names_used(callback, IN_TRAINING) & own.keys()
        changed = names_set(callback, IN_TRAINING) & names_set(callback, IN_VALIDATION)
        learnt = [name for name in shared if name in changed or not _is_setting(own[name])]
        if not (names & _WRITING or learnt):
            followed.append(callback)
        elif logs and names & _WRITING:
            warn_left_out(
                callback, f"it may write elsewhere, by {min(names & _WRITING)!r}", notices
            )
        elif logs:
            warn_left_out(callback, f"its training hooks also use self.{min(learnt)}", notices)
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
