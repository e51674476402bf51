"""Reasons why no method can follow a model and its optimizer."""

import inspect
from collections.abc import Sequence

import torch
from torch import nn
from torch.optim import Optimizer

from torch_gen_est.base.errors import Cause


def cannot_copy(model: nn.Module, optimizers: Sequence[Optimizer]) -> list[Cause]:
    """Reasons not even to try the user's step on a copy of the model."""
    causes = []
    for name, module in model.named_modules():
        label = f"{name or 'the model'} ({type(module).__name__})"
        if _is_compiled(module):
            causes.append(
                Cause(
                    f"{label} is compiled, which hides its layers from hooks and copies",
                    "leave out torch.compile while estimating",
                )
            )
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


def cannot_step(optimizers: Sequence[Optimizer]) -> list[Cause]:
    """Reasons why a copy could not repeat the optimizer's step."""
    return [
        Cause(
            f"the optimizer ({type(optimizer).__name__}) evaluates the loss several times a step",
            "use a first-order optimizer, such as SGD or Adam",
        )
        for optimizer in optimizers
        if (closure := inspect.signature(type(optimizer).step).parameters.get("closure"))
        and closure.default is inspect.Parameter.empty
    ]


def _is_compiled(module: nn.Module) -> bool:
    """torch.compile stores its wrapper on the instance, and marks it with this attribute."""
    functions = filter(inspect.isfunction, vars(module).values())
    return any(hasattr(function, "get_compiler_config") for function in functions)
