"""Reading a whole data set once, for each row's key, group and classes."""

from array import array
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset, TensorDataset

from torch_gen_est.base import nest
from torch_gen_est.base.devices import CPU
from torch_gen_est.base.nest import Path
from torch_gen_est.base.randomness import RandomState, reseed
from torch_gen_est.rows.classes import LABEL_NAMES, ClassTable
from torch_gen_est.rows.hashing import item_key, object_key, row_keys
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.labels import listed_indices
from torch_gen_est.rows.reader import Reader

_Fields = dict[Path, np.ndarray]  # The parts of some rows. Each has the shape (rows, ...).
_CHUNK_BYTES = 1 << 22  # About this much of the data set is held at once.
_MOST_CHUNK_ITEMS = 1024
_ITEMS_READ_TWICE = 4  # These show whether an item changes in a way that no seed pins down.


class Census(NamedTuple):
    """What is known of each row of a data set, before any model has seen it.

    Attributes:
        keys: A hash of the row. Identical rows have the same.
        groups: The key of the row's label under ``groups=``, or None without that option.
    """

    keys: np.ndarray
    classes: ClassTable
    groups: np.ndarray | None


def census_of_items(data: Intake, indices: np.ndarray) -> tuple[Census, np.ndarray]:
    """Read the items at ``indices``, each of which is one row, as the data set gives them.

    Neither ``collate_fn`` nor a hook has then touched them. The caller restores the generators.

    Returns:
        The census, and the index of each of its rows. An item that is None is no row.
    """
    reader = data.source.reader
    assert reader is not None
    keys, groups, classes = array("q"), array("q"), ClassTable(len(indices))
    items = _Items(reader)
    with reader.untouched():
        start, size = 0, _ITEMS_READ_TWICE
        while start < len(indices):
            chunk, size_in_bytes = indices[start : start + size].tolist(), 1
            fetched: dict[Any, Any] = {}
            for fields in items.read(chunk, fetched):
                classes.note(len(keys), fields)
                keys.extend(_keys(fields))
                size_in_bytes += sum(field.nbytes for field in fields.values())
            if data.groups and not data.groups.is_list:
                present = [index for index in chunk if index not in items.empty]
                groups.extend(data.groups.of_items(present, data.rows, fetched))
            start += size
            size = min(max(_CHUNK_BYTES * size // size_in_bytes, 1), _MOST_CHUNK_ITEMS, 8 * size)
        indices = indices[~np.isin(indices, list(items.empty))]
        if not items.are_fixed(indices[:_ITEMS_READ_TWICE].tolist()):
            keys = array("q", row_keys([torch.from_numpy(indices)]))
    labels = None if data.groups is None else np.array(groups)
    if data.groups and data.groups.is_list:
        labels = data.groups.of_list(len(reader.dataset))[indices]
    return Census(np.array(keys), classes, labels), indices


def census_of_batches(data: Intake) -> Census:
    """Read stored rows that have no index of their own, as the step would get them."""
    layout, scan = data.rows.layout, data.source.scan
    assert layout is not None
    assert scan is not None
    keys: list[int] = []
    groups: list[int] = []
    narrow: list[tuple[int, _Fields]] = []
    for batch in scan():
        parts = layout.split(batch)
        fields = dict(zip(layout.paths, map(_as_array, parts), strict=True))
        narrow.append((len(keys), ClassTable.candidates(fields)))
        keys += row_keys(parts)
        if data.groups and not data.groups.is_list:
            groups += data.groups.of_batch(batch, len(parts[0]), data.rows)
    classes = ClassTable(len(keys))
    for place, fields in narrow:
        classes.note(place, fields)
    if data.groups is None:
        return Census(np.array(keys), classes, None)
    labels = data.groups.of_list(len(keys)) if data.groups.is_list else np.array(groups)
    return Census(np.array(keys), classes, labels)


class _Items:
    """Reads items as arrays. If reading draws random numbers, each item is read under one seed.

    Attributes:
        empty: The indices at which the data set has given None.
    """

    def __init__(self, reader: Reader) -> None:
        self.empty: set[int] = set()
        self._reader = reader
        self._tensors = _tensors_of(reader.dataset)
        self._draws = False
        self._unhashable = False

    def read(self, indices: list[int], fetched: dict[Any, Any]) -> Iterator[_Fields]:
        """Yield the items in order: all at once if they are alike, and else one by one.

        Args:
            fetched: It is given the items that were read, by index.
        """
        if self._tensors:
            tensors, positions = self._tensors
            chosen = torch.from_numpy(positions[indices])
            yield {(place,): _as_array(tensor[chosen]) for place, tensor in enumerate(tensors)}
            return
        items = self._fetch(indices)
        if self._reader.form == "items" and not hasattr(self._reader.dataset, "__getitems__"):
            fetched.update(zip(indices, items, strict=True))
        self.empty.update(i for i, item in zip(indices, items, strict=True) if item is None)
        items = [item for item in items if item is not None]
        if stacked := _stacked(items):
            yield stacked
            return
        rows = [self._parts(item) for item in items]
        forms = {tuple((path, a.shape, a.dtype) for path, a in row.items()) for row in rows}
        for alike in [rows] if len(forms) == 1 else [[row] for row in rows]:
            yield {path: np.array([row[path] for row in alike]) for path in alike[0]}

    def are_fixed(self, indices: list[int]) -> bool:
        """Whether the items have keys, and give the same ones each time that they are read."""
        first, second = ([_keys(fields) for fields in self.read(indices, {})] for _ in range(2))
        return first == second and not self._unhashable

    def _fetch(self, indices: list[int]) -> list[Any]:
        reader = self._reader
        if not self._draws:
            before = RandomState(CPU, reader.generators)
            items = self._read_together(indices)
            self._draws = before.has_moved() or before.others_have_moved()
            if not self._draws:
                return items
        items = []
        for index in indices:
            reseed(0, CPU, reader.generators)
            items += self._read_together([index])
        return items

    def _read_together(self, indices: list[int]) -> list[Any]:
        reader = self._reader
        items = reader.items(indices)
        # A bare number or name only says which row collate_fn is to load.
        return [
            reader.collate([item]) if isinstance(item, int | str | np.integer) else item
            for item in items
        ]

    def _parts(self, item: Any) -> dict[Path, np.ndarray]:
        """The item's leaves as arrays. A leaf that is not made of numbers becomes its hash."""

        def is_list_of_numbers(node: Any) -> bool:
            is_list = node is not item and type(node) is list and bool(node)
            return is_list and isinstance(node[0], int | float)

        leaves = dict(nest.walk(item, is_list_of_numbers)) or {(): item}
        if () in leaves and not isinstance(item, Tensor | np.ndarray):  # It may be a graph.
            labels = {(name,): getattr(item, name, None) for name in LABEL_NAMES}
            leaves.update({path: leaf for path, leaf in labels.items() if leaf is not None})
        return {path: self._array(leaf) for path, leaf in leaves.items()}

    def _array(self, leaf: Any) -> np.ndarray:
        if isinstance(leaf, Tensor) and leaf.layout == torch.strided:
            return _as_array(leaf)
        if isinstance(leaf, int | float | list | np.ndarray | np.generic):
            values = np.asarray(leaf)
            if values.dtype.kind in "biufc":
                return values
        key = object_key(leaf) if isinstance(leaf, str) else item_key(leaf)
        self._unhashable |= key is None
        return np.asarray(key or 0, dtype=np.int64)


def _tensors_of(dataset: Any) -> tuple[Sequence[Tensor], np.ndarray] | None:
    """The tensors of a ``TensorDataset``, under any ``Subset``, and each index's place in them."""
    positions = np.arange(len(dataset))
    while type(dataset) is Subset and (indices := listed_indices(dataset)):
        positions, dataset = np.array(indices)[positions], dataset.dataset
    if type(dataset) is TensorDataset and all(t.layout == torch.strided for t in dataset.tensors):
        return dataset.tensors, positions
    return None


def _stacked(items: list[Any]) -> _Fields | None:
    """The fields of the usual items, tuples of like tensors or numbers. None for any others."""
    if {type(item) for item in items} != {tuple} or len(set(map(len, items))) > 1:
        return None
    fields: _Fields = {}
    for place, column in enumerate(zip(*items, strict=True)):
        kinds = set(map(type, column))
        if kinds in ({int}, {float}):
            fields[place,] = np.array(column)
        elif kinds == {Tensor} and len({(t.shape, t.dtype) for t in column}) == 1:
            if column[0].layout != torch.strided:
                return None
            fields[place,] = _as_array(torch.stack(column))
        else:
            return None
    return fields


def _as_array(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def _keys(fields: _Fields) -> list[int]:
    return row_keys([torch.from_numpy(field) for field in fields.values()])
