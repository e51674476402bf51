"""The only uses of torch's private names. Nothing public does these things."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import AdamW
from torch.utils._python_dispatch import TorchDispatchMode

DispatchMode = TorchDispatchMode
_ADAM_STATE = "exp_avg", "exp_avg_sq", "step"


def edits(tensor: Tensor) -> int:
    """How often the tensor was changed in place."""
    return 0 if tensor.is_inference() else tensor._version


def own_buffers(module: nn.Module) -> list[tuple[str, Tensor]]:
    """``named_buffers(recurse=False)``, which is slow to say that there are none."""
    return list(module.named_buffers(recurse=False)) if module._buffers else []


def written(operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    """The arguments that one of torch's operations changes in place."""
    schema = operation._schema
    return [
        args[place] if place < len(args) else kwargs.get(argument.name)
        for place, argument in enumerate(schema.arguments if schema.is_mutable else ())
        if argument.alias_info and argument.alias_info.is_write
    ]


def is_compiled(value: object) -> bool:
    """Whether this is a function from ``torch.compile``, or a module after its ``compile()``."""
    if isinstance(value, nn.Module):
        return value._compiled_call_impl is not None
    return type(value) is type(is_compiled) and "get_compiler_config" in vars(value)


def uncompiled(function: Any) -> Any:
    """What ``torch.compile`` was given."""
    while is_compiled(function) and hasattr(function, "_torchdynamo_orig_callable"):
        function = function._torchdynamo_orig_callable
    return function


def fused_adam_step(optimizer: Any) -> bool:
    """Call the kernel of a fused Adam or AdamW without its ``step``, which takes twice as long.

    Returns False, having done nothing, unless every parameter has a gradient and its moments.
    """
    calls: list[tuple[Any, ...]] = []
    for group in optimizer.param_groups:
        weights, plain = group["params"], group["fused"] and not group["amsgrad"]
        states = [optimizer.state.get(weight) for weight in weights]
        gradients = [weight.grad for weight in weights]
        alike = len({(weight.dtype, weight.device) for weight in weights}) == 1
        numbers = all(type(value) is float for value in (group["lr"], *group["betas"]))
        if not (plain and alike and numbers and all(states)) or any(g is None for g in gradients):
            return False
        calls.append((group, gradients, *([s[key] for s in states] for key in _ADAM_STATE)))
    for group, gradients, means, squares, steps in calls:
        decoupled = type(optimizer) is AdamW or group.get("decoupled_weight_decay")
        options = {key: group[key] for key in ("lr", "weight_decay", "eps", "amsgrad", "maximize")}
        options["beta1"], options["beta2"] = group["betas"]
        torch._foreach_add_(steps, 1)
        kernel = torch._fused_adamw_ if decoupled else torch._fused_adam_
        kernel(group["params"], gradients, means, squares, [], steps, **options)
    return True
