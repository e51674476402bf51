"""The only uses of torch's private names. Nothing public does these things."""

from collections.abc import Sequence
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import AdamW
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

from torch_gen_est.base.reach import own_attributes

DispatchMode = TorchDispatchMode
_ADAM_OPTIONS = ("lr", "weight_decay", "eps", "amsgrad", "maximize")


def edits(tensor: Tensor) -> int:
    """Count how often the tensor was changed in place. An inference tensor keeps no count."""
    return 0 if tensor.is_inference() else tensor._version


def own_buffers(module: nn.Module) -> list[tuple[str, Tensor]]:
    """List ``module.named_buffers(recurse=False)``, which is slow to say that there are none."""
    return list(module.named_buffers(recurse=False)) if module._buffers else []


def child_modules(module: nn.Module) -> dict[str, Any]:
    """The module's own table of its direct submodules, which shows at once if one is replaced."""
    return module._modules


def written(operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    """List the arguments that one of torch's operations changes in place."""
    schema = operation._schema
    if not schema.is_mutable:
        return []
    return [
        args[place] if place < len(args) else kwargs.get(argument.name)
        for place, argument in enumerate(schema.arguments)
        if argument.alias_info and argument.alias_info.is_write
    ]


def swap_workers_sampler(loader: DataLoader[Any], old: object, new: object) -> None:
    """Make a loader's persistent workers, if they have started, draw from ``new`` and not ``old``.

    Their iterator keeps the sampler that it was made with, and starting them anew would change the
    random numbers that they and the main process draw.
    """
    iterator: Any = getattr(loader, "_iterator", None)
    if getattr(iterator, "_index_sampler", None) is old:
        iterator._index_sampler = new


def is_compiled(value: object) -> bool:
    """Whether this is a function from ``torch.compile``, or a module after its ``compile()``."""
    if issubclass(type(value), nn.Module):  # ``isinstance`` may run a ``__class__`` property.
        return (own_attributes(value) or {}).get("_compiled_call_impl") is not None
    return type(value) is FunctionType and "get_compiler_config" in vars(value)


def uncompiled(function: Any) -> Any:
    """Return the function that ``torch.compile`` was given. Any other is returned as it is."""
    while is_compiled(function) and hasattr(function, "_torchdynamo_orig_callable"):
        function = function._torchdynamo_orig_callable
    return function


def fused_adam_step(optimizer: Any) -> bool:
    """Call the kernel of a fused Adam or AdamW without its ``step``, which takes twice as long.

    Returns False, having done nothing, unless every parameter has a gradient and its moments.
    """
    # Every group is checked before any is changed.
    groups = []
    for group in optimizer.param_groups:
        if not group["fused"] or group["amsgrad"]:
            return False
        first_beta, second_beta = group["betas"]
        if not (type(group["lr"]) is type(first_beta) is type(second_beta) is float):
            return False  # Settings that are tensors need another kernel.
        gradients, means, squares, steps = [], [], [], []
        dtypes_and_devices = set()
        for weight in group["params"]:
            state = optimizer.state.get(weight)
            gradient = weight.grad
            if not state or gradient is None:
                return False
            gradients.append(gradient)
            means.append(state["exp_avg"])
            squares.append(state["exp_avg_sq"])
            steps.append(state["step"])
            dtypes_and_devices.add((weight.dtype, weight.device))
        if len(dtypes_and_devices) != 1:
            return False
        groups.append((group, gradients, means, squares, steps))

    for group, gradients, means, squares, steps in groups:
        decoupled = type(optimizer) is AdamW or group.get("decoupled_weight_decay")
        kernel = torch._fused_adamw_ if decoupled else torch._fused_adam_
        options = {key: group[key] for key in _ADAM_OPTIONS}
        options["beta1"], options["beta2"] = group["betas"]
        torch._foreach_add_(steps, 1)
        # The empty list is for the running maxima, which only AMSGrad has.
        kernel(group["params"], gradients, means, squares, [], steps, **options)
    return True
