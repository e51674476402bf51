"""Reasons why no method can follow a model and its optimizer."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer

from torch_gen_est.base import limits
from torch_gen_est.base.errors import Cause, Notices
from torch_gen_est.replica.context import HookValue, StepContext


def cannot_copy(model: nn.Module, optimizers: Sequence[Optimizer]) -> list[Cause]:
    """Reasons not even to try the user's step on a copy of the model."""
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
    return any(map(nn.parameter.is_lazy, model.parameters()))


def warn_of_handed(context: StepContext, rows: int, notices: Notices) -> None:
    """``rows`` is the one size that the step takes, perhaps as a hook made a value for each."""
    for name, handed in (pair for own in context.attributes for pair in own.items()):
        if type(handed) is not HookValue:
            continue
        if rows < 2 or getattr(handed.value, "shape", ())[:1] != (rows,):
            warn_if_fitted(repr(name), handed.value, notices)
        else:
            notices.warn(
                "handed rows",
                f"A hook sets {name!r} to one value for each row of the batch. The copies have "
                "other rows, so if the step uses these values the estimate can be far off. "
                "Compute them in training_step, or add them to the batch.",
            )


def warn_if_fitted(name: str, value: Any, notices: Notices) -> None:
    """A few numbers are a schedule. Many can hold what the model has learned of the rows."""
    many = (
        isinstance(value, torch.Tensor | np.ndarray)
        and math.prod(value.shape) > limits.MOST_SCHEDULED_NUMBERS
    )
    if many and not notices.gave("fitted") and (value != value.reshape(-1)[0]).any():
        notices.warn(
            "fitted",
            f"A hook sets {name} to {math.prod(value.shape)} numbers between steps, and the copies "
            "get them as they are. If they come from the training rows (prototypes, target "
            "encodings), the estimate is too low: update them in training_step instead.",
        )


def warn_of_recurrent_dropout(model: nn.Module, notices: Notices) -> None:
    """cuDNN keeps a random state of its own for this, and resets it with the device's generator."""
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
