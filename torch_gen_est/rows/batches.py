"""Taking a batch of any shape apart into per-row fields, and putting rows back together."""

import copy
import dataclasses
import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.errors import Cause, UnsupportedSetupError, refusal
from torch_gen_est.rows.hashing import item_key, object_key

Path = tuple[int | str, ...]
_SCALARS = (str, bytes, int, float)


class MisfitError(UnsupportedSetupError):
    """A batch is not a stack of rows like the others, so its rows cannot be known by content."""

    @classmethod
    def of(cls, problem: str) -> "MisfitError":
        remedy = (
            "give GeneralizationEstimator one DataLoader over a data set with indices. Without "
            "that, make each batch dense tensors with one entry of a fixed shape per row, and "
            "build anything else (augmentation too, under `if model.training`) in the step"
        )
        return cls([Cause(problem, remedy)])


class Layout:
    """The structure that all batches of a run share, learned from the first.

    A *field* is a part of the batch with one entry per row. Fields that are not tensors (names,
    say) are held as integer codes. Every other part is taken to be constant. Given
    ``rows``, any batch has a layout, perhaps with no fields.

    >>> layout = Layout({"x": torch.eye(3), "name": ["a", "b", "c"]})
    >>> fields = layout.split({"x": torch.eye(3), "name": ["a", "b", "c"]})
    >>> layout.join([field[1:] for field in fields])["name"]
    ['b', 'c']
    """

    def __init__(self, batch: Any, rows: int | None = None) -> None:
        leaves, self._wrapped = dict(_leaves(batch)), False
        if rows is None:
            tensors = [leaf for leaf in leaves.values() if isinstance(leaf, Tensor) and leaf.ndim]
            if not tensors:
                raise MisfitError.of(
                    f"the batch (a {type(batch).__name__}) holds no tensor of rows"
                )
            largest = max(tensors, key=Tensor.numel)
            # A loader with batch_size=1 over ready-made batches adds a dimension in front.
            self._wrapped = largest.ndim > 2 and all(
                t.shape[:2] == (1, largest.shape[1]) and largest.shape[1] > 1 for t in tensors
            )
            rows = largest.shape[self._wrapped]
            if largest.layout != torch.strided:
                raise MisfitError.of("the batch's largest tensor is sparse")
        self.paths = [path for path, leaf in leaves.items() if self._length(leaf) == rows]
        self._kinds = {p: type(leaves[p]) for p in self.paths if not isinstance(leaves[p], Tensor)}
        self._mixed = {p for p in self._kinds if getattr(leaves[p], "dtype", None) == np.object_}
        self._template = _rebuild(batch, dict.fromkeys(self.paths))
        self._constants = {path: leaf for path, leaf in leaves.items() if path not in self.paths}
        flat = self.paths == [(place,) for place in range(len(leaves))] and not self._kinds
        self._flat = type(batch) if flat and not self._wrapped else None  # The usual case.
        self.objects: dict[int, Any] = {}
        self._shapes: list[tuple[int, ...]] | None = None

    def split(self, batch: Any) -> list[Tensor]:
        """The fields of a batch."""
        if self._flat and type(batch) is self._flat and self._shapes and _fits(batch, self._shapes):
            return list(batch)
        leaves = dict(_leaves(batch))
        fields = [self._encode(path, leaves.get(path)) for path in self.paths]
        self._shapes = self._shapes or [tuple(field.shape[1:]) for field in fields]
        for index, (field, shape) in enumerate(zip(fields, self._shapes, strict=True)):
            if field.shape != (len(fields[0]), *shape):
                raise MisfitError.of(
                    f"{self.name(index)} has shape {tuple(field.shape)}, where earlier batches "
                    f"imply {(len(fields[0]), *shape)}"
                )
        for path, constant in self._constants.items():
            # A number that differs is most often a batch's own, which no step reads.
            single = isinstance(constant, _SCALARS) or getattr(constant, "ndim", None) == 0
            if not single and not _equal(constant, leaves.get(path)):
                raise MisfitError.of(f"{_name(path)} changes, but has no entry for each row")
        return fields

    @property
    def shares_tensors(self) -> bool:
        """Whether some tensor of several entries is not a field."""
        return any(isinstance(c, Tensor) and c.numel() > 1 for c in self._constants.values())

    def has_same_constants(self, batch: Any, kind: type = object) -> bool:
        leaves = dict(_leaves(batch))
        constants = (pair for pair in self._constants.items() if isinstance(pair[1], kind))
        return all(_equal(value, leaves.get(path)) for path, value in constants)

    def join(self, fields: Sequence[Tensor], objects: object | None = None) -> Any:
        """A batch as the loader would have delivered these rows.

        Args:
            objects: Stands for every entry of the fields that are not tensors.
        """
        parts = {
            path: [objects] * len(field)
            if objects is not None and path in self._kinds
            else self._decode(path, field)
            for path, field in zip(self.paths, fields, strict=True)
        }
        return _rebuild(self._template, parts)

    def field(self, batch: Any, index: int) -> Tensor:
        """One field of a batch."""
        path = self.paths[index]
        return self._encode(path, dict(_leaves(batch))[path])

    def values(self, fields: Sequence[Tensor], index: int) -> list[Any]:
        """Each row's entry in one field, as a Python object."""
        return self._values(self.paths[index], fields[index])

    def tensor_fields(self) -> list[int]:
        return [index for index, path in enumerate(self.paths) if path not in self._kinds]

    def find(self, key: int | str, argument: str) -> int:
        """The field that a user's position, name or dotted path refers to."""
        keys = [self.key(index) for index in range(len(self.paths))]
        if isinstance(key, int) and isinstance(self._template, Sequence | Tensor):
            top = [name for name, _ in _children(self._template) or []]
            key = top[key] if -len(top) <= key < len(top) else key
        if key in keys:
            return keys.index(key)
        other = "pass one label per item as groups=" if argument == "groups" else "leave it out"
        raise refusal(
            f"{argument}={key!r} names no per-row part of the batch",
            f"set {argument}= to one of {', '.join(map(repr, keys))}" if keys else other,
        )

    def key(self, index: int) -> int | str:
        """How a user refers to a field."""
        path = self.paths[index]
        return path[0] if len(path) == 1 else ".".join(map(str, path))

    def name(self, index: int) -> str:
        return _name(self.paths[index])

    def _length(self, leaf: Any) -> int | None:
        if isinstance(leaf, Tensor):
            return leaf.shape[self._wrapped] if leaf.ndim and leaf.layout == torch.strided else None
        if isinstance(leaf, list | tuple) or (isinstance(leaf, np.ndarray) and leaf.ndim):
            return len(leaf)
        return None

    def _encode(self, path: Path, leaf: Any) -> Tensor:
        if path in self._kinds and leaf is not None:
            values = leaf.tolist() if isinstance(leaf, np.ndarray) else leaf
            codes = [object_key(value) for value in values]
            self.objects.update(zip(codes, leaf, strict=True))
            return torch.tensor(codes, dtype=torch.int64, device="cpu")
        if not isinstance(leaf, Tensor) or not leaf.ndim or leaf.layout != torch.strided:
            raise MisfitError.of(f"{_name(path)} is missing, sparse, or has no rows")
        return leaf[0] if self._wrapped else leaf

    def _decode(self, path: Path, field: Tensor) -> Any:
        if path not in self._kinds:
            return field[None] if self._wrapped else field
        values = self._values(path, field)
        if self._kinds[path] is np.ndarray:
            return np.array(values, dtype=object if path in self._mixed else None)
        return self._kinds[path](values)

    def _values(self, path: Path, field: Tensor) -> list[Any]:
        values = field.tolist()
        return [self.objects[code] for code in values] if path in self._kinds else values


def clone(batch: Any) -> Any:
    """A copy that can be changed without harm to the batch."""
    return _rebuild(batch, {path: _clone_leaf(leaf) for path, leaf in _leaves(batch)})


def repacked(batch: Any) -> Any:
    """The same parts, in new containers."""
    return _rebuild(batch, {})


def _clone_leaf(leaf: Any) -> Any:
    """Any other object gets its own tensors too, but shares the objects that it refers to."""
    if isinstance(leaf, Tensor):
        return leaf.detach().clone()
    if (new := copy.copy(leaf)) is not leaf:
        for name, value in _attributes(new).items():
            parts = {p: t.detach().clone() for p, t in _leaves(value) if isinstance(t, Tensor)}
            if parts:
                object.__setattr__(new, name, _rebuild(value, parts))
    return new


def _attributes(leaf: Any) -> dict[str, Any]:
    if isinstance(leaf, Tensor):
        return {}
    slots = (vars(kind).items() for kind in type(leaf).__mro__ if "__slots__" in vars(kind))
    names = [name for own in slots for name, part in own if inspect.ismemberdescriptor(part)]
    return {**getattr(leaf, "__dict__", {}), **{name: getattr(leaf, name, None) for name in names}}


def not_finite(batch: Any) -> list[tuple[str, Tensor]]:
    """The name and value of each tensor in a batch that holds NaN or infinity."""
    floats = [
        (_name(path), leaf.detach())
        for outer, part in _leaves(batch)
        for path, leaf in _leaves(_attributes(part) or part, outer)
        if isinstance(leaf, Tensor) and leaf.is_floating_point() and leaf.layout == torch.strided
    ]
    if sum(leaf.sum() for _, leaf in floats) * 0 == 0:  # One wait, in the usual case.
        return []
    return [(name, leaf) for name, leaf in floats if not leaf.isfinite().all()]


def _fits(batch: Sequence[Any], shapes: list[tuple[int, ...]]) -> bool:
    found = [part.shape for part in batch if type(part) is Tensor and part.layout == torch.strided]
    return len(found) == len(batch) and found == [found[0][:1] + shape for shape in shapes]


def _name(path: Path) -> str:
    return "batch" + "".join(f"[{part!r}]" for part in path)


def _equal(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.to_dense().equal(second.to(first).to_dense())
    return item_key(first) == item_key(second) is not None


def _children(node: Any) -> list[tuple[Any, Any]] | None:
    """The named parts of a container, or None for a leaf."""
    if isinstance(node, Tensor):
        return None
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return list(zip(node._fields, node, strict=True))
    if isinstance(node, list | tuple):
        plain = node and all(isinstance(item, _SCALARS) for item in node)
        return None if plain else list(enumerate(node))
    if isinstance(node, Mapping):
        return list(node.items())
    if dataclasses.is_dataclass(type(node)):
        names = (field.name for field in dataclasses.fields(node))
        return [(name, getattr(node, name)) for name in names if hasattr(node, name)]
    return None


def _leaves(node: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    children = _children(node)
    if children is None:
        yield path, node
    for name, child in children or []:
        yield from _leaves(child, (*path, name))


def _rebuild(node: Any, leaves: Mapping[Path, Any], path: Path = ()) -> Any:
    """A copy of ``node`` with some leaves replaced."""
    if path in leaves:
        return leaves[path]
    children = _children(node)
    if children is None:
        return node
    parts = {name: _rebuild(child, leaves, (*path, name)) for name, child in children}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return type(node)(*parts.values())
    if isinstance(node, list | tuple):
        return type(node)(parts.values())
    if isinstance(node, Mapping) and not hasattr(node, "update"):
        return parts
    clone: Any = copy.copy(node)
    if isinstance(node, Mapping):
        clone.update(parts)
    else:
        for name, part in parts.items():
            object.__setattr__(clone, name, part)  # The dataclass may be frozen.
    return clone
