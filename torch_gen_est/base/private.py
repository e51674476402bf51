"""The only uses of torch's private names. Nothing public does these things."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import AdamW
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

DispatchMode = TorchDispatchMode
_BATCH_NORMS = ("aten::native_batch_norm", "aten::cudnn_batch_norm", "aten::miopen_batch_norm")
_ADAM_OPTIONS = ("lr", "weight_decay", "eps", "amsgrad", "maximize")


def edits(tensor: Tensor) -> int:
    """Count how often the tensor was changed in place. An inference tensor keeps no count."""
    return 0 if tensor.is_inference() else tensor._version


def snapshot(layers: Sequence[nn.Module]) -> tuple[list[dict[str, Any]], list[Any]]:
    """Copy each layer's attributes, so that any part of a layer can be replaced in the copy.

    The second result changes whenever one of the layers gains, loses or replaces a part.
    """
    states, structure = [], list[Any]()
    for layer in layers:
        state = vars(layer).copy()
        for name in ("_modules", "_parameters"):
            state[name] = dict(state[name].items())  # A scripted layer's have no ``copy``.
            structure += map(id, state[name].values())
        state["_buffers"] = dict(state["_buffers"].items())
        for name, buffer in state["_buffers"].items():
            structure += name, buffer is None
        states.append(state)
    return states, structure


def set_buffer(layer: nn.Module, name: str, value: Tensor) -> None:
    """Replace a buffer, ten times as fast as ``setattr`` does."""
    layer._buffers[name] = value


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source into its target, in one call."""
    if targets:
        torch._foreach_copy_(list(targets), list(sources))


def written(operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    """List the arguments that one of torch's operations changes in place."""
    schema = operation._schema
    if schema.name in _BATCH_NORMS:  # These do not declare that they update the statistics.
        return list(args[3:5]) if args[5] else []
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


def eagerly() -> AbstractContextManager[Any]:
    """Return a context in which compiled functions run as plain Python, and stay as they are."""
    if hasattr(torch.compiler, "set_stance"):  # It came with torch 2.6.
        return torch.compiler.set_stance("force_eager")
    return torch._dynamo.config.patch(disable=True)


@contextmanager
def quiet_vmap() -> Iterator[None]:
    """Inside, ``vmap`` prints nothing about kernels that it has to run in a loop."""
    torch._C._functorch._set_vmap_fallback_warning_enabled(False)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._functorch._set_vmap_fallback_warning_enabled(True)  # type: ignore[attr-defined]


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
