"""A mapping with an entry for each row, in a tenth of the memory that a dict would take."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

_FEW_ENTRIES = 8192  # A dict of this size takes about 1 MB, and is faster than the arrays.
_PACKED_PER_RECENT = 32  # Packing copies the arrays, so it gets rarer as they grow.
_WHOLE_NUMBERS = {int, np.int32, np.int64}


class CompactMap(Mapping[Any, int]):
    """Maps keys to whole numbers. Many keys that are 64-bit integers are packed in sorted arrays.

    The latest entries are in a dict, as are all of a small map, and keys of any other type.

    >>> CompactMap([(7, 0), ("b", 1)]).get_all(["b", 8, 7])
    [1, None, 0]
    """

    def __init__(self, pairs: Iterable[tuple[Any, int]] = ()) -> None:
        self._recent: dict[Any, int] = {}  # An entry here overrides a packed one.
        self._keys = self._values = np.zeros(0, dtype=np.int64)
        self._most_recent = _FEW_ENTRIES
        self.update(pairs)

    def update(self, pairs: Iterable[tuple[Any, int]]) -> None:
        """Add the entries, in place of any that have the same keys."""
        self._recent.update(pairs)
        if len(self._recent) > self._most_recent:
            self._pack()

    def get_all(self, keys: Sequence[Any]) -> list[Any]:
        """The value of each key, or None. This is far faster than asking for one at a time."""
        if not len(self._keys):
            return list(map(self._recent.get, keys))
        if not _WHOLE_NUMBERS.issuperset(map(type, keys)):
            return list(map(self.get, keys))
        places, found = self._search(np.array(keys, dtype=np.int64))
        packed: list[Any] = self._values.take(places, mode="clip").tolist()
        for position in np.flatnonzero(~found).tolist():
            packed[position] = None
        return list(map(self._recent.get, keys, packed))

    def __getitem__(self, key: Any) -> int:
        if key not in self._recent and type(key) in _WHOLE_NUMBERS:
            place = self._keys.searchsorted(key)
            if place < len(self._keys) and self._keys[place] == key:
                return int(self._values[place])
        return self._recent[key]

    def __iter__(self) -> Iterator[Any]:
        yield from (key for key in map(int, self._keys) if key not in self._recent)
        yield from self._recent

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _search(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where in the arrays each key belongs, and whether it is there."""
        places = self._keys.searchsorted(keys)
        if not len(self._keys):
            return places, np.zeros(len(keys), dtype=bool)
        return places, self._keys.take(places, mode="clip") == keys

    def _pack(self) -> None:
        """Move the dict's entries into the arrays, if their keys are whole numbers."""
        whole = sorted(key for key in self._recent if type(key) in _WHOLE_NUMBERS)
        keys = np.array(whole, dtype=np.int64)
        values = np.array([self._recent.pop(key) for key in whole], dtype=np.int64)
        places, found = self._search(keys)
        self._values[places[found]] = values[found]
        self._keys = np.insert(self._keys, places[~found], keys[~found])
        self._values = np.insert(self._values, places[~found], values[~found])
        self._recent = dict(self._recent)  # A dict does not shrink as entries leave it.
        self._most_recent = max(
            _FEW_ENTRIES, len(self._keys) // _PACKED_PER_RECENT, 2 * len(self._recent)
        )
