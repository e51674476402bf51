"""Taking a batch apart into fields with one entry for each row, and putting rows back together."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base import nest
from torch_gen_est.base.errors import Cause, UnsupportedSetupError, refusal
from torch_gen_est.base.nest import Path
from torch_gen_est.rows.hashing import item_key, object_key

_SCALARS = (str, bytes, int, float)


class MisfitError(UnsupportedSetupError):
    """A batch is not a stack of rows like the others."""

    @classmethod
    def of(cls, problem: str) -> "MisfitError":
        remedy = (
            "train from one DataLoader over a data set with indices, or make each batch plain "
            "tensors whose first dimension is the rows"
        )
        return cls([Cause(problem, remedy)])


class Layout:
    """The structure that all batches of a run share, learned from the first.

    A *field* is a part of the batch with one entry per row, held as a tensor of shape (rows, ...).
    A field that is no tensor in the batch, such as a list of names, is held as integer codes. Every
    other part of the batch is a *constant*.

    >>> layout = Layout({"x": torch.eye(3), "name": ["a", "b", "c"]})
    >>> fields = layout.split({"x": torch.eye(3), "name": ["a", "b", "c"]})
    >>> layout.join([field[1:] for field in fields])["name"]
    ['b', 'c']

    Args:
        rows: How many rows the batch has. If that is given, any batch has a layout, perhaps with
            no fields. Otherwise the batch's largest tensor tells.

    Attributes:
        paths: Where each field is in the batch.
        objects: The entry that each code stands for.
    """

    def __init__(self, batch: Any, rows: int | None = None) -> None:
        leaves = _leaves(batch)
        if rows is None:
            tensors = [leaf for leaf in leaves.values() if type(leaf) is Tensor and leaf.ndim]
            if not tensors:
                raise MisfitError.of(f"the batch (a {type(batch).__name__}) has no plain tensor")
            rows = len(max(tensors, key=Tensor.numel))
        self.paths = [path for path, leaf in leaves.items() if _length(leaf) == rows]
        self.objects: dict[int, Any] = {}
        self._coded = {p: _maker(leaves[p]) for p in self.paths if type(leaves[p]) is not Tensor}
        self._constants = {path: leaf for path, leaf in leaves.items() if path not in self.paths}
        self._template = _replace_leaves(batch, dict.fromkeys(self.paths))
        self._row_shapes = [self._encode(path, leaves[path]).shape[1:] for path in self.paths]
        # The usual batch is a list or tuple of its fields, and can be handled without a walk.
        is_flat = type(batch) in (list, tuple) and not (self._coded or self._constants)
        self._flat_type = type(batch) if is_flat and all(len(p) == 1 for p in leaves) else None

    def split(self, batch: Any) -> list[Tensor]:
        """Return the fields of a batch. Raise ``MisfitError`` if it is not like the first."""
        if type(batch) is self._flat_type and set(map(type, batch)) == {Tensor}:
            fields = list(batch)
        else:
            leaves = _leaves(batch)
            fields = [self._encode(path, leaves.get(path)) for path in self.paths]
            for path, constant in self._constants.items():
                # A single value may change. It mostly describes the batch, and no step reads it.
                single = isinstance(constant, _SCALARS) or getattr(constant, "ndim", None) == 0
                if not (single or is_equal(constant, leaves.get(path))):
                    raise MisfitError.of(f"{name_of(path)} changes, but has no entry for each row")
        shapes = [field.shape for field in fields]
        if not shapes or shapes != [shapes[0][:1] + shape for shape in self._row_shapes]:
            found = ", ".join(str(tuple(shape)) for shape in shapes)
            raise MisfitError.of(f"a batch of shapes [{found}] is not like the first one")
        return fields

    def join(self, fields: Sequence[Tensor]) -> Any:
        """Return the batch that the loader would have delivered for the rows in ``fields``."""
        if self._flat_type is not None:
            return self._flat_type(fields)
        parts = {
            path: self._decode(path, field) if path in self._coded else field
            for path, field in zip(self.paths, fields, strict=True)
        }
        return _replace_leaves(self._template, parts)

    @property
    def is_all_tensors(self) -> bool:
        """Whether every field is a tensor in the batch too."""
        return not self._coded

    def check_self_contained(self) -> None:
        """Refuse a constant that may refer to rows by their place in the batch."""
        for path, leaf in self._constants.items():
            is_array = isinstance(leaf, Tensor) and leaf.ndim
            if is_array and (leaf.layout != torch.strided or not leaf.is_floating_point()):
                raise refusal(
                    f"{name_of(path)} has no entry for each row, and may refer to rows by their "
                    "place, as a graph's edges do",
                    "if it does not, keep it in a buffer of the model; for one graph, use a mask "
                    "for validation instead",
                )

    def values(self, batch: Any, index: int) -> Any:
        """Return one field as the batch has it."""
        return _leaves(batch)[self.paths[index]]

    def find(self, key: int | str, argument: str) -> int:
        """Return the position of the field that a user's position, name or dotted path refers to.

        Args:
            argument: The name of the option that gave ``key``, for the error message.
        """
        keys = [path[0] if len(path) == 1 else ".".join(map(str, path)) for path in self.paths]
        if isinstance(key, int) and isinstance(self._template, Sequence):
            # A position may count from the end, or stand for a name in a named tuple.
            parts = nest.children(self._template) or []
            if -len(parts) <= key < len(parts):
                key, _ = parts[key]
        if key in keys:
            return keys.index(key)
        remedy = "pass one label per item as groups=" if argument == "groups" else "leave it out"
        if keys:
            remedy = f"set {argument}= to one of {', '.join(map(repr, keys))}"
        raise refusal(f"{argument}={key!r} names no per-row part of the batch", remedy)

    def _encode(self, path: Path, leaf: Any) -> Tensor:
        """Return the field for a leaf. The entries of a coded field are added to ``objects``."""
        if _length(leaf) is None or (type(leaf) is Tensor) == (path in self._coded):
            raise MisfitError.of(f"{name_of(path)} is missing, or is not as in the first batch")
        if path not in self._coded:
            return leaf
        codes = list(map(object_key, leaf.tolist() if isinstance(leaf, np.ndarray) else leaf))
        self.objects.update(zip(codes, leaf, strict=True))
        return torch.tensor(codes, dtype=torch.int64, device="cpu")

    def _decode(self, path: Path, codes: Tensor) -> Any:
        """Return the list, tuple or array that a coded field stands for."""
        return self._coded[path]([self.objects[code] for code in codes.tolist()])


def clone(batch: Any) -> Any:
    """Return a copy that can be changed without harm to the batch."""

    def clone_leaf(_: Path, leaf: Any) -> Any:
        return leaf.detach().clone() if type(leaf) is Tensor else copy.deepcopy(leaf)

    return nest.rebuild(batch, clone_leaf, _is_scalar_list)


def is_equal(first: Any, second: Any) -> bool:
    """Whether two batches or leaves have the same content, as far as that can be read."""
    return first is second or item_key(first) == item_key(second)


def _maker(leaf: Any) -> Callable[[list[Any]], Any]:
    """Return what turns a list of entries into a list, a tuple or an array like ``leaf``."""
    if isinstance(leaf, np.ndarray):
        return partial(np.array, dtype=object if leaf.dtype == object else None)
    return type(leaf)


def _length(leaf: Any) -> int | None:
    """Return how many rows a leaf would have as a field, or None if it cannot be one."""
    if type(leaf) is Tensor:
        return len(leaf) if leaf.ndim and leaf.layout == torch.strided else None
    has_rows = isinstance(leaf, list | tuple) or (isinstance(leaf, np.ndarray) and leaf.ndim)
    return len(leaf) if has_rows else None


def _is_scalar_list(node: Any) -> bool:
    """Whether ``node`` is a non-empty list or unnamed tuple of strings or numbers.

    In a batch such a list is one leaf, because that is how a loader collates one string per row.
    """
    if not isinstance(node, list | tuple) or not node or hasattr(node, "_fields"):
        return False
    return all(isinstance(item, _SCALARS) for item in node)


def _leaves(batch: Any) -> dict[Path, Any]:
    return dict(nest.walk(batch, _is_scalar_list))


def _replace_leaves(batch: Any, replacements: dict[Path, Any]) -> Any:
    """Return the batch in new containers, with other leaves at the paths in ``replacements``."""
    return nest.rebuild(batch, replacements.get, _is_scalar_list)


def name_of(path: Path) -> str:
    """Write a path as the user would index the batch."""
    return "batch" + "".join(f"[{part!r}]" for part in path)
