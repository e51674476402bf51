"""The only uses of torch's private names. Nothing public does these things."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode
from torch.utils._pytree import tree_map_only

__all__ = ["DispatchMode", "edits", "is_compiled", "map_tensors", "uncompiled", "written"]


def map_tensors(function: Callable[[Tensor], Any], nest: Any) -> Any:
    return tree_map_only(Tensor, function, nest)


def edits(tensor: Tensor) -> int:
    """How often the tensor was changed in place."""
    return 0 if tensor.is_inference() else tensor._version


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
