"""Taking a batch of any shape apart into per-row fields, and putting rows back together."""

import copy
import inspect
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base import nest
from torch_gen_est.base.errors import Cause, UnsupportedSetupError, refusal
from torch_gen_est.base.nest import Path
from torch_gen_est.rows.hashing import item_key, object_key
from torch_gen_est.rows.subclasses import TensorForm, without_form

_SCALARS = (str, bytes, int, float)
_SEQUENCES = (list, tuple)


class MisfitError(UnsupportedSetupError):
    """A batch is not a stack of rows like the others, so its rows cannot be known by content."""

    @classmethod
    def of(cls, problem: str) -> "MisfitError":
        """The error for ``problem``, with the remedy that all misfits share."""
        remedy = (
            "give GeneralizationEstimator one DataLoader over a data set with indices. Without "
            "that, make each batch dense tensors with one entry of a fixed shape per row, and "
            "build anything else (augmentation too, under `if model.training`) in the step"
        )
        return cls([Cause(problem, remedy)])


class Layout:
    """The structure that all batches of a run share, learned from the first.

    A *field* is a part of the batch with one entry per row, held as a tensor of shape (rows, ...).
    A field that is no tensor in the batch (a list of names, say) is held as integer codes. Every
    other part of the batch is a *constant*. A field is a plain tensor even if the batch has a
    subclass there: its class and attributes must be the same in all batches, and ``join`` puts
    them back.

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
        self._row_dim = 0
        if rows is None:
            self._row_dim, rows = _locate_rows(batch, leaves.values())
        self.paths = [path for path, leaf in leaves.items() if self._length(leaf) == rows]
        self.objects: dict[int, Any] = {}
        # The type that each coded field has in the batch: a list, a tuple or an array.
        self._coded = {
            path: type(leaves[path]) for path in self.paths if not isinstance(leaves[path], Tensor)
        }
        self._object_arrays = {
            path for path in self._coded if getattr(leaves[path], "dtype", None) == np.object_
        }
        forms = {path: TensorForm.of(leaves[path]) for path in self.paths}
        self._forms = {path: form for path, form in forms.items() if form}
        self._constants = {path: leaf for path, leaf in leaves.items() if path not in self.paths}
        self._template = _replace_leaves(batch, dict.fromkeys(self.paths))
        self._row_shapes: list[tuple[int, ...]] = []  # The first ``split`` fills this in.
        # The usual batch is a list or tuple of its fields, and can be handled without a walk.
        self._flat_type = type(batch) if self._is_flat(batch) else None

    def split(self, batch: Any) -> list[Tensor]:
        """The fields of a batch. Raises ``MisfitError`` if the batch is not like the first."""
        if type(batch) is self._flat_type and _are_fields(batch, self._row_shapes):
            return list(batch)
        leaves = _leaves(batch)
        fields = [self._encode(path, leaves.get(path)) for path in self.paths]
        if not self._row_shapes:
            self._row_shapes = [tuple(field.shape[1:]) for field in fields]
        for index, field in enumerate(fields):
            expected = (fields[0].shape[0], *self._row_shapes[index])
            if field.shape != expected:
                raise MisfitError.of(
                    f"{self.name(index)} has shape {tuple(field.shape)}, where earlier batches "
                    f"imply {expected}"
                )
        for path, form in self._forms.items():
            if not _same_form(form, TensorForm.of(leaves[path])):
                raise MisfitError.of(f"the class or the attributes of {_name(path)} change")
        for path, constant in self._constants.items():
            # A single value may change. Most often it describes the batch, and no step reads it.
            single = isinstance(constant, _SCALARS) or getattr(constant, "ndim", None) == 0
            if not single and not _equal(constant, leaves.get(path)):
                raise MisfitError.of(f"{_name(path)} changes, but has no entry for each row")
        return fields

    def join(self, fields: Sequence[Tensor], objects: object | None = None) -> Any:
        """The batch that the loader would have delivered for the rows in ``fields``.

        Args:
            objects: If given, it takes the place of every entry of the coded fields.
        """
        if self._flat_type is not None:
            return self._flat_type(fields)
        parts: dict[Path, Any] = {}
        for path, field in zip(self.paths, fields, strict=True):
            if path not in self._coded:
                parts[path] = field[None] if self._row_dim == 1 else field
            elif objects is None:
                parts[path] = self._decode(path, field)
            else:
                parts[path] = [objects] * len(field)
        for path, form in self._forms.items():
            parts[path] = form.put_on(parts[path])
        return _replace_leaves(self._template, parts)

    @property
    def shares_tensors(self) -> bool:
        """Whether some constant is a tensor of several entries, which all rows then share."""
        return any(
            isinstance(constant, Tensor) and constant.numel() > 1
            for constant in self._constants.values()
        )

    def has_same_constants(self, batch: Any, kind: type = object) -> bool:
        """Whether ``batch`` repeats those constants of the first batch that are of ``kind``."""
        leaves = _leaves(batch)
        return all(
            _equal(constant, leaves.get(path))
            for path, constant in self._constants.items()
            if isinstance(constant, kind)
        )

    def field(self, batch: Any, index: int) -> Tensor:
        """One field of a batch."""
        path = self.paths[index]
        return self._encode(path, _leaves(batch)[path])

    def values(self, fields: Sequence[Tensor], index: int) -> list[Any]:
        """Each row's entry in one field, as a Python object."""
        values = fields[index].tolist()
        if self.paths[index] in self._coded:
            return [self.objects[code] for code in values]
        return values

    def tensor_fields(self) -> list[int]:
        """The positions of the fields that are tensors in the batch too."""
        return [index for index, path in enumerate(self.paths) if path not in self._coded]

    def find(self, key: int | str, argument: str) -> int:
        """The position of the field that a user's position, name or dotted path refers to.

        Args:
            argument: The name of the option that gave ``key``, for the error message.
        """
        keys = [self.key(index) for index in range(len(self.paths))]
        if isinstance(key, int) and isinstance(self._template, Sequence):
            # A position may count from the end, or stand for a name in a named tuple.
            parts = None if _is_scalar_list(self._template) else nest.children(self._template)
            if parts and -len(parts) <= key < len(parts):
                key, _ = parts[key]
        if key in keys:
            return keys.index(key)
        if keys:
            remedy = f"set {argument}= to one of {', '.join(map(repr, keys))}"
        elif argument == "groups":
            remedy = "pass one label per item as groups="
        else:
            remedy = "leave it out"
        raise refusal(f"{argument}={key!r} names no per-row part of the batch", remedy)

    def key(self, index: int) -> int | str:
        """How a user refers to a field in an option such as ``target=``."""
        path = self.paths[index]
        return path[0] if len(path) == 1 else ".".join(map(str, path))

    def name(self, index: int) -> str:
        """How a message refers to a field, such as ``batch['x']``."""
        return _name(self.paths[index])

    def _is_flat(self, batch: Any) -> bool:
        """Whether the batch is a list or tuple of nothing but its fields, as they are held."""
        if not isinstance(batch, _SEQUENCES) or self._coded or self._forms or self._row_dim != 0:
            return False
        return bool(batch) and self.paths == [(place,) for place in range(len(batch))]

    def _length(self, leaf: Any) -> int | None:
        """How many rows a leaf would have as a field, or None if it cannot be one."""
        if isinstance(leaf, Tensor):
            can_be_cut = leaf.ndim > 0 and leaf.layout == torch.strided
            return leaf.shape[self._row_dim] if can_be_cut else None
        if isinstance(leaf, _SEQUENCES) or (isinstance(leaf, np.ndarray) and leaf.ndim):
            return len(leaf)
        return None

    def _encode(self, path: Path, leaf: Any) -> Tensor:
        """The field for a batch's leaf. The entries of a coded field are added to ``objects``."""
        if path in self._coded and leaf is not None:
            values = leaf.tolist() if isinstance(leaf, np.ndarray) else leaf
            codes = [object_key(value) for value in values]
            self.objects.update(zip(codes, leaf, strict=True))
            return torch.tensor(codes, dtype=torch.int64, device="cpu")
        if not isinstance(leaf, Tensor) or not leaf.ndim or leaf.layout != torch.strided:
            raise MisfitError.of(f"{_name(path)} is missing, sparse, or has no rows")
        field = without_form(leaf)
        return field[0] if self._row_dim == 1 else field

    def _decode(self, path: Path, codes: Tensor) -> Any:
        """The list, tuple or array that a coded field stands for."""
        values = [self.objects[code] for code in codes.tolist()]
        if self._coded[path] is np.ndarray:
            return np.array(values, dtype=object if path in self._object_arrays else None)
        return self._coded[path](values)


def clone(batch: Any) -> Any:
    """A copy that can be changed without harm to the batch."""
    return nest.rebuild(batch, _clone_leaf, _is_scalar_list)


def repacked(batch: Any) -> Any:
    """The batch's own leaves, in new containers."""
    return _replace_leaves(batch, {})


def dense_tensors(batch: Any) -> dict[Path, Tensor]:
    """The values of each dense tensor in a batch, or among the attributes of an object in it."""
    return {
        path: without_form(leaf).detach()
        for outer, part in nest.walk(batch, _is_scalar_list)
        for path, leaf in nest.walk(_attributes(part) or part, _is_scalar_list, outer)
        if isinstance(leaf, Tensor) and leaf.layout == torch.strided and not leaf.is_nested
    }


def not_finite(batch: Any) -> list[tuple[str, Tensor]]:
    """The name and value of each tensor in a batch that holds NaN or infinity."""
    tensors = dense_tensors(batch).items()
    floats = [(_name(path), leaf) for path, leaf in tensors if leaf.is_floating_point()]
    # A finite total clears all the tensors, at the price of one GPU sync.
    if math.isfinite(sum(leaf.sum() for _, leaf in floats)):
        return []
    return [(name, leaf) for name, leaf in floats if not leaf.isfinite().all()]


def _is_scalar_list(node: Any) -> bool:
    """Whether ``node`` is a non-empty list or unnamed tuple of strings or numbers.

    In a batch such a list is one leaf, because that is how a loader collates one string per row.
    """
    if not isinstance(node, _SEQUENCES) or not node or hasattr(node, "_fields"):
        return False
    return all(isinstance(item, _SCALARS) for item in node)


def _leaves(batch: Any) -> dict[Path, Any]:
    return dict(nest.walk(batch, _is_scalar_list))


def _replace_leaves(batch: Any, replacements: dict[Path, Any]) -> Any:
    """The batch in new containers, with other leaves at the paths in ``replacements``."""
    return nest.rebuild(batch, replacements.get, _is_scalar_list)


def _locate_rows(batch: Any, leaves: Iterable[Any]) -> tuple[int, int]:
    """The dimension along which a batch's rows lie, and their number.

    The dimension is 0, unless a loader with ``batch_size=1`` over ready-made batches has added a
    dimension in front of every tensor.
    """
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.ndim]
    if not tensors:
        raise MisfitError.of(f"the batch (a {type(batch).__name__}) holds no tensor of rows")
    largest = max(tensors, key=Tensor.numel)
    wrapped = (
        largest.ndim > 2
        and largest.shape[1] > 1
        and all(tensor.shape[:2] == (1, largest.shape[1]) for tensor in tensors)
    )
    row_dim = 1 if wrapped else 0
    rows = largest.shape[row_dim]
    if largest.layout != torch.strided:
        raise MisfitError.of("the batch's largest tensor is sparse")
    return row_dim, rows


def _are_fields(parts: Sequence[Any], row_shapes: list[tuple[int, ...]]) -> bool:
    """Whether ``parts`` are dense tensors of equally many rows, which have these shapes."""
    if not parts or len(parts) != len(row_shapes):
        return False
    for part, row_shape in zip(parts, row_shapes, strict=True):
        if type(part) is not Tensor or part.layout != torch.strided or part.ndim == 0:
            return False
        if part.shape != (parts[0].shape[0], *row_shape):
            return False
    return True


def _clone_leaf(_: Path, leaf: Any) -> Any:
    """A copy of one leaf of a batch.

    An object that is no container, such as a graph, gets its own copies of the tensors among its
    attributes. It shares the other objects that it refers to.
    """
    if isinstance(leaf, Tensor):
        return _clone_tensor(leaf)
    new = copy.copy(leaf)
    if new is leaf:  # The leaf is immutable.
        return leaf
    for name, value in _attributes(new).items():
        if any(isinstance(part, Tensor) for part in _leaves(value).values()):
            object.__setattr__(new, name, nest.map_tensors(_clone_tensor, value, _is_scalar_list))
    return new


def _clone_tensor(tensor: Tensor) -> Tensor:
    form = TensorForm.of(tensor)
    if form is None:
        return tensor.detach().clone()
    own_form = TensorForm(form.kind, clone(form.attributes))
    return own_form.put_on(without_form(tensor).detach().clone())


def _attributes(leaf: Any) -> dict[str, Any]:
    """The attributes of an object that is no tensor, from its ``__dict__`` and its slots."""
    if isinstance(leaf, Tensor):
        return {}
    attributes = dict(getattr(leaf, "__dict__", {}))
    for kind in type(leaf).__mro__:
        if "__slots__" in vars(kind):
            for name, member in vars(kind).items():
                if inspect.ismemberdescriptor(member):
                    attributes[name] = getattr(leaf, name, None)
    return attributes


def _name(path: Path) -> str:
    return "batch" + "".join(f"[{part!r}]" for part in path)


def _same_form(first: TensorForm, second: TensorForm | None) -> bool:
    """Whether two tensors are of one class, and have attributes of the same content."""
    if second is None or first.kind is not second.kind:
        return False
    ours, theirs = _leaves(first.attributes), _leaves(second.attributes)
    return ours.keys() == theirs.keys() and all(_equal(ours[path], theirs[path]) for path in ours)


def _equal(first: Any, second: Any) -> bool:
    """Whether two leaves have the same content. Content that cannot be read counts as different."""
    if first is second:
        return True
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        first, second = without_form(first), without_form(second)
        return first.to_dense().equal(second.to(first).to_dense())
    key = item_key(first)
    return key is not None and key == item_key(second)
