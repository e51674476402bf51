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

from torch_gen_est.base import limits
from torch_gen_est.base.devices import to_host

_CHUNK = 1 << 16  # Elements hashed at a time, so that temporaries stay in cache.


def row_keys(fields: Sequence[Tensor]) -> list[int]:
    """One key per row of some tensors that share their first dimension.

    >>> keys = row_keys([torch.tensor([[0.0, 1.0], [-0.0, 1.0], [1.0, 0.0]])])
    >>> keys[0] == keys[1] != keys[2]
    True
    """
    keys = np.zeros(len(fields[0]), dtype=np.uint64)
    for field in to_host(fields):
        if field.numel():
            keys = _scramble(keys + _digest(field))
    return keys.view(np.int64).tolist()


def same_rows(first: Tensor, second: Tensor, ids: np.ndarray | None = None) -> bool:
    """Whether ``first`` is ``second``, or ``second[ids]``, at a tenth of the cost of hashing."""
    if first.dtype != second.dtype or first.device != second.device:
        return False
    if first.is_cpu and first.dtype != torch.bfloat16:  # torch.equal is not vectorised.
        one, other = first.numpy(force=True), second.numpy(force=True)
        other = other if ids is None else other.take(ids, 0)
        return one.tobytes() == other.tobytes() if one.size < 4096 else bool((one == other).all())
    return first.equal(second if ids is None else second[ids])


def object_key(value: object) -> int:
    """A key for a string or number that, unlike ``hash``, is the same in every process."""
    plain = value.item() if isinstance(value, np.generic) else value
    digest = hashlib.blake2b(repr(plain).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def item_key(item: object) -> int | None:
    """A key for any object's content, or None if that cannot be read."""
    writer = _Digest()
    try:
        _ByValue(writer).dump(item)
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError, ValueError):
        return None
    return int.from_bytes(writer.hash.digest(), "little", signed=True)


class _Digest:
    def __init__(self) -> None:
        self.hash, self._size = hashlib.blake2b(digest_size=8), 0

    def write(self, data: Any) -> None:
        self._size += memoryview(data).nbytes
        if self._size > limits.LARGEST_HASHED_ITEM:
            raise ValueError
        self.hash.update(data)


class _ByValue(pickle.Pickler):
    """Writes a tensor's entries, not the storage that it is a view of, and never an identity."""

    def __init__(self, file: _Digest) -> None:
        super().__init__(file, protocol=4)
        self.fast = True

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return NotImplemented
        dense = value.detach().cpu().to_dense()
        entries = (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy(force=True)
        return tuple, ((str(value.dtype), entries.shape, entries.tobytes()),)


def _digest(field: Tensor) -> np.ndarray:
    if field.dtype in (torch.bfloat16, torch.bool):
        field = field.float()
    rows = field.numpy(force=True).reshape(len(field), -1)
    size = next(size for size in (8, 4, 2, 1) if rows[0].nbytes % size == 0)
    multipliers = _multipliers(rows[0].nbytes // size)
    digests = np.empty(len(rows), dtype=np.uint64)
    step = max(1, _CHUNK // rows.shape[1])
    for start in range(0, len(rows), step):
        chunk = np.add(rows[start : start + step], 0, order="C")  # Turns -0.0 into 0.0.
        words = chunk.view(f"u{size}").astype(np.uint64, copy=False)
        words ^= words >> np.uint64(29)  # Without this, two flipped signs would cancel.
        digests[start : start + step] = words @ multipliers
    return digests


@lru_cache(maxsize=32)
def _multipliers(count: int) -> np.ndarray:
    return _scramble(np.arange(count, dtype=np.uint64)) | np.uint64(1)


def _scramble(words: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
