"""The package's one walker for nested containers, such as batches, outputs and saved states.

A *nest* is a leaf, or a tuple, list, mapping or dataclass of nests. A *path* is the sequence of
positions, keys and field names that leads from a nest to one of its parts.
"""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

Path = tuple[Any, ...]
IsLeaf = Callable[[Any], bool]

# Nearly all leaves are of these types, which are far quicker to test for than a mapping is.
_COMMON_LEAVES = (Tensor, int, float, str, type(None))


def children(node: Any) -> list[tuple[Any, Any]] | None:
    """The name and value of each direct part of a container, or None if ``node`` is a leaf."""
    if isinstance(node, _COMMON_LEAVES):
        return None
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return list(zip(node._fields, node, strict=True))
    if isinstance(node, (list, tuple)):
        return list(enumerate(node))
    if isinstance(node, Mapping):
        return list(node.items())
    if dataclasses.is_dataclass(type(node)):
        names = (field.name for field in dataclasses.fields(node))
        return [(name, getattr(node, name)) for name in names if hasattr(node, name)]
    return None


def walk(nest: Any, is_leaf: IsLeaf | None = None, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The path and value of each leaf, depth first. ``is_leaf`` can keep a container closed.

    >>> list(walk({"x": [1, 2], "y": 3}))
    [(('x', 0), 1), (('x', 1), 2), (('y',), 3)]
    """
    parts = None if is_leaf and is_leaf(nest) else children(nest)
    if parts is None:
        yield path, nest
        return
    for name, part in parts:
        yield from walk(part, is_leaf, (*path, name))


def rebuild(
    nest: Any,
    replace: Callable[[Path, Any], Any],
    is_leaf: IsLeaf | None = None,
    path: Path = (),
) -> Any:
    """New containers of the same types, with ``replace(path, leaf)`` in place of each leaf.

    A mapping that cannot be changed becomes a ``dict``.

    >>> rebuild({"x": (1, 2)}, lambda path, leaf: 10 * leaf)
    {'x': (10, 20)}
    """
    parts = None if is_leaf and is_leaf(nest) else children(nest)
    if parts is None:
        return replace(path, nest)
    new = {name: rebuild(part, replace, is_leaf, (*path, name)) for name, part in parts}
    if isinstance(nest, tuple) and hasattr(nest, "_fields"):
        return type(nest)(*new.values())
    if isinstance(nest, list | tuple):
        return type(nest)(new.values())
    if isinstance(nest, Mapping) and not hasattr(nest, "update"):
        return new
    container: Any = copy.copy(nest)
    for name, part in new.items():
        if isinstance(nest, Mapping):
            container[name] = part
        else:
            object.__setattr__(container, name, part)  # The dataclass may be frozen.
    return container


def tensors_in(nest: Any) -> list[Tensor]:
    """The leaves that are tensors, depth first."""
    if isinstance(nest, Tensor):
        return [nest]
    return [tensor for _, part in children(nest) or () for tensor in tensors_in(part)]


def map_tensors(function: Callable[[Tensor], Any], nest: Any, is_leaf: IsLeaf | None = None) -> Any:
    """New containers, with ``function`` applied to each tensor. Other leaves are shared."""
    # Tracing maps the operands of every kernel, so the commonest nests skip the making of paths.
    if isinstance(nest, Tensor):
        return function(nest)
    if is_leaf is None and type(nest) in (list, tuple):
        return type(nest)([map_tensors(function, part) for part in nest])
    if isinstance(nest, _COMMON_LEAVES):
        return nest
    return rebuild(
        nest, lambda _, leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, is_leaf
    )


def copy_to(nest: Any, device: torch.device | str, share: bool = False) -> Any:
    """New containers, with a compact copy of each tensor on ``device``.

    With ``share``, a tensor that is on that device already is not copied, and one that occurs
    several times is moved once.
    """
    if not share:
        return map_tensors(lambda tensor: tensor.detach().to(device, copy=True), nest)
    moved: dict[Hashable, Tensor] = {}

    def move(tensor: Tensor) -> Tensor:
        memory = memory_of(tensor)
        if memory not in moved:
            moved[memory] = tensor.detach().to(device)
        return moved[memory]

    return map_tensors(move, nest)


def memory_of(tensor: Tensor) -> Hashable:
    """A key that two living tensors have in common only if they are the same view of one memory."""
    if tensor.layout != torch.strided or not tensor.data_ptr():
        return id(tensor)
    return tensor.data_ptr(), tensor.device, tensor.dtype, tensor.shape, tensor.stride()
