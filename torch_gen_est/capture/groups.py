"""Which rows belong together."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.capture.hashing import object_key, row_keys
from torch_gen_est.capture.rows import RowStore
from torch_gen_est.capture.source import Source
from torch_gen_est.errors import refusal

GroupSpec = int | str | Callable[[Any], Any] | Sequence[Any]


class Groups:
    """A group key for each stored row, from the user's ``groups=``."""

    def __init__(self, spec: GroupSpec, store: RowStore, source: Source) -> None:
        self._spec = spec
        self._store = store
        self._keys: list[int] = []
        self._by_row: dict[int, int] = {}
        if isinstance(spec, int | str):
            self._field = store.layout.find(spec, "groups")
        elif not callable(spec):
            self._by_row = self._align(spec, source)

    def keys(self) -> list[int]:
        new = torch.arange(len(self._keys), len(self._store))
        if len(new):
            self._keys.extend(self._read(new))
        return self._keys

    def _read(self, ids: Tensor) -> list[int]:
        if isinstance(self._spec, int | str):
            return _label_keys(self._store.fields(ids)[self._field])
        if callable(self._spec):
            keys = _label_keys(self._spec(self._store.batch(ids)))
        else:
            rows = (self._store.keys[index] for index in ids.tolist())
            keys = [self._by_row[row] for row in rows if row in self._by_row]
        if len(keys) != len(ids):
            raise refusal(
                f"groups= gives {len(keys)} labels for a batch of {len(ids)} rows",
                "give one label per row, and keep the rows the same from epoch to epoch",
            )
        return keys

    def _align(self, labels: Sequence[Any], source: Source) -> dict[int, int]:
        if source.scan is None or not source.ordered:
            raise refusal(
                "groups= is a list of labels, but the rows have no known order to match it to",
                "put the label in the batch and pass its position or name as groups=",
            )
        rows = [key for b in source.scan() for key in row_keys(self._store.layout.split(b))]
        if len(rows) != len(labels):
            raise refusal(
                f"groups= has {len(labels)} labels for a data set of {len(rows)} rows",
                "give one label per row of the training set, in its order",
            )
        # Identical rows are held out together, so groups that share a row become one.
        by_row: dict[int, int] = {}
        parents: dict[int, int] = {}

        def root(group: int) -> int:
            while group in parents:
                group = parents[group]
            return group

        for row, group in zip(rows, _label_keys(labels), strict=True):
            first, this = root(by_row.setdefault(row, group)), root(group)
            if first != this:
                parents[this] = first
        return {row: root(group) for row, group in by_row.items()}


def _label_keys(labels: Any) -> list[int]:
    values = labels.tolist() if hasattr(labels, "tolist") else labels
    return [object_key(value) for value in values]
