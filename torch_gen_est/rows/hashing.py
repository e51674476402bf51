"""64-bit keys that recognise a row by its content.

Checkpoints store these keys, so their values are part of the checkpoint format.
"""

import hashlib
import pickle
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.devices import to_host

_LARGEST_HASHED_ITEM = 1 << 24  # In bytes. A larger item probably refers to its whole data set.
_CHUNK = 1 << 16  # This many entries are hashed at a time, so that temporaries stay in cache.


def row_keys(fields: Sequence[Tensor]) -> list[int]:
    """One key per row of some tensors that share their first dimension.

    >>> keys = row_keys([torch.tensor([[0.0, 1.0], [-0.0, 1.0], [1.0, 0.0]])])
    >>> keys[0] == keys[1] != keys[2]
    True
    """
    keys = np.zeros(len(fields[0]), dtype=np.uint64)
    for field in to_host(fields):
        if field.numel():
            keys = _scramble(keys + _hash_rows(field))
    return keys.view(np.int64).tolist()


def shuffled_keys(keys: Sequence[int] | np.ndarray, seed: int) -> np.ndarray:
    """Keys that sort in another order for each seed. Seed 0 leaves them as they are."""
    words = np.asarray(keys, dtype=np.int64)
    if seed == 0:
        return words
    return _scramble((words ^ np.int64(object_key(seed))).view(np.uint64)).view(np.int64)


def object_key(value: object) -> int:
    """A key for a string or number that, unlike ``hash``, is the same in every process."""
    plain = value.item() if isinstance(value, np.generic) else value
    digest = hashlib.blake2b(repr(plain).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def item_key(item: object) -> int | None:
    """A key for any object's content, or None if it cannot be pickled or is too large."""
    file = _HashingFile()
    try:
        _ByValue(file).dump(item)
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError, ValueError):
        return None
    return int.from_bytes(file.hash.digest(), "little", signed=True)


class _HashingFile:
    """A file that keeps only the hash of what is written, and raises if that is too much."""

    def __init__(self) -> None:
        self.hash = hashlib.blake2b(digest_size=8)
        self._size = 0

    def write(self, data: Any) -> None:
        self._size += memoryview(data).nbytes
        if self._size > _LARGEST_HASHED_ITEM:
            raise ValueError
        self.hash.update(data)


class _ByValue(pickle.Pickler):
    """A pickler that writes the same bytes for objects of the same content.

    It writes a tensor's own entries, and not the storage that the tensor is a view of.
    """

    def __init__(self, file: _HashingFile) -> None:
        super().__init__(file, protocol=4)
        self.fast = True  # Without a memo, the bytes do not depend on which objects are shared.

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return NotImplemented
        dense = value.detach().cpu().to_dense()
        if dense.dtype == torch.bfloat16:  # NumPy has no such type.
            dense = dense.float()
        entries = dense.numpy(force=True)
        return tuple, ((str(value.dtype), entries.shape, entries.tobytes()),)


def _hash_rows(field: Tensor) -> np.ndarray:
    """One hash per row of a field: a weighted sum, modulo 2**64, of the row's bytes as words."""
    if field.dtype in (torch.bfloat16, torch.bool):
        field = field.float()
    rows = field.numpy(force=True).reshape(len(field), -1)
    row_bytes = rows[0].nbytes
    word_bytes = next(size for size in (8, 4, 2, 1) if row_bytes % size == 0)
    multipliers = _multipliers(row_bytes // word_bytes)
    digests = np.empty(len(rows), dtype=np.uint64)
    step = max(1, _CHUNK // rows.shape[1])
    for start in range(0, len(rows), step):
        chunk = np.add(rows[start : start + step], 0, order="C")  # Adding 0 turns -0.0 into 0.0.
        words = chunk.view(f"u{word_bytes}").astype(np.uint64, copy=False)
        words ^= words >> np.uint64(29)  # Without this, two flipped signs would cancel.
        digests[start : start + step] = words @ multipliers
    return digests


@lru_cache(maxsize=32)
def _multipliers(count: int) -> np.ndarray:
    """A fixed pseudo-random weight for each word of a row. Odd weights lose none of its bits."""
    return _scramble(np.arange(count, dtype=np.uint64)) | np.uint64(1)


def _scramble(words: np.ndarray) -> np.ndarray:
    """Mix the bits of each word, by the output function of SplitMix64 (Steele et al., 2014)."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
