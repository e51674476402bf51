"""What keeps any method from following a model, and what it should warn of."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer

from torch_gen_est.base import limits
from torch_gen_est.base.errors import Cause, Notices, refusal
from torch_gen_est.tape import HookValue, StepContext


def cannot_copy(model: nn.Module, optimizers: Sequence[Optimizer]) -> list[Cause]:
    """The reasons not even to try the user's step on a copy of the model."""
    causes = []
    for name, module in model.named_modules():
        label = f"{name or 'the model'} ({type(module).__name__})"
        if isinstance(module, torch.jit.ScriptModule):
            causes.append(
                Cause(f"{label} is scripted, so takes no hooks", "script it after training")
            )
        if isinstance(module, nn.SyncBatchNorm):
            causes.append(
                Cause(
                    f"{label} exchanges statistics between ranks, which a copy cannot join",
                    "set sync_batchnorm=False",
                )
            )
        if any(nn.parameter.is_lazy(weight) for weight in module.parameters(recurse=False)):
            causes.append(
                Cause(
                    f"{label} has no weights yet",
                    "call the model once on a batch before training",
                )
            )
    kinds = {parameter.device.type for parameter in model.parameters()}
    if kinds & {"xla", "hpu", "lazy"}:
        causes.append(
            Cause(
                f"the model is on {'/'.join(sorted(kinds)).upper()}, which compiles whole steps "
                "and has a random state that we cannot put back",
                'train on "cpu", "cuda" or "mps"',
            )
        )
    known = set(map(id, model.parameters()))
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    if any(id(p) not in known for group in groups for p in group["params"]):
        causes.append(
            Cause(
                "the optimizer trains a tensor that is not a parameter of the model",
                "register it on the model as an nn.Parameter",
            )
        )
    return causes


def is_lazy(model: nn.Module) -> bool:
    """Whether some layer gets its weights only at its first call."""
    return any(map(nn.parameter.is_lazy, model.parameters()))


def warn_of_hook_values(context: StepContext, required_batch_size: int, notices: Notices) -> None:
    """Warn of attributes that hooks have set and that do not suit the copies.

    A step may take only one batch size because a hook makes a value for each row of the batch.
    """
    for attributes in context.attributes:
        for name, found in attributes.items():
            if type(found) is not HookValue:
                continue
            length = getattr(found.value, "shape", ())[:1]
            if required_batch_size > 1 and length == (required_batch_size,):
                notices.warn(
                    "handed rows",
                    f"A hook sets {name!r} to one value for each row of the batch. The copies have "
                    "other rows, so if the step uses these values the estimate can be far off. "
                    "Compute them in training_step, or add them to the batch.",
                )
            else:
                warn_if_fitted(repr(name), found.value, notices)


def warn_if_fitted(name: str, value: Any, notices: Notices) -> None:
    """Warn if a hook has set so many different numbers that they may come from the rows."""
    if not isinstance(value, torch.Tensor | np.ndarray) or notices.gave("fitted"):
        return
    many = math.prod(value.shape) > limits.MOST_SCHEDULED_NUMBERS
    if many and (value != value.reshape(-1)[0]).any():
        notices.warn(
            "fitted",
            f"A hook sets {name} to {math.prod(value.shape)} numbers between steps, and the copies "
            "get them as they are. If they come from the training rows (prototypes, target "
            "encodings), the estimate is too low: update them in training_step instead.",
        )


def report_outside_change(steps: int, notices: Notices) -> None:
    """Report a change of the weights that cannot be followed. Before any step, refuse."""
    if not steps:
        raise refusal(
            "the weights changed before any optimizer step was seen",
            "initialise them before training, and in a plain loop call optimizer.step() "
            "inside `with tracker.batch(batch)`",
        )
    notices.warn(
        "outside change",
        "The model's weights or buffers were changed between optimizer steps (by clamping, "
        "pruning or loading, say). The estimate does not describe them: if the change "
        "affects the model's predictions, it can be far off. Make it part of the model's "
        "forward pass, or use a validation set.",
    )


def warn_of_recurrent_dropout(model: nn.Module, notices: Notices) -> None:
    """Warn that cuDNN's own random state for this is reset when we restore the device's."""
    for name, module in model.named_modules():
        recurrent = isinstance(module, nn.RNNBase) and module.dropout and module.num_layers > 1
        on_gpu = recurrent and next(module.parameters()).device.type not in ("cpu", "mps")
        if on_gpu and torch.backends.cudnn.enabled:
            notices.warn(
                "cuDNN",
                f"{name} ({type(module).__name__}) has dropout between its recurrent layers. "
                "Under cuDNN the estimate resets that dropout's random state, so your masks "
                "differ from those of a run without it. For identical training, stack "
                "single layers with nn.Dropout between them, or set "
                "torch.backends.cudnn.enabled = False.",
            )
