"""The held-out batches, in the shape of a validation loader."""

from collections.abc import Iterator, Sequence, Sized
from typing import Any

from torch_gen_est.replica.step import HeldOutBatch


class HeldOutLoader:
    """What a hook finds in ``trainer.val_dataloaders``. Its lengths are the held-out set's."""

    def __init__(self, batches: Sequence[HeldOutBatch], users_loader: Any) -> None:
        self._batches = batches
        self.batch_size = max(batch.rows for batch in batches)
        self.sampler = range(sum(batch.rows for batch in batches))
        self.batch_sampler = None  # Lightning expects this of a loader that has a sampler.
        self.dataset = _HeldOutSet(len(self.sampler), getattr(users_loader, "dataset", None))

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Any]:
        return (batch.read() for batch in self._batches)


class _HeldOutSet:
    """Has the held-out set's length, and the attributes of the user's set, such as ``classes``."""

    def __init__(self, rows: int, users_set: Any) -> None:
        self._rows, self._users_set = rows, users_set

    def __len__(self) -> int:
        return self._rows

    def __getattr__(self, name: str) -> Any:
        users_set = vars(self).get("_users_set")
        value = getattr(users_set, name)
        both_sized = isinstance(value, Sized) and isinstance(users_set, Sized)
        if both_sized and len(value) == len(users_set):  # type: ignore[arg-type]
            raise AttributeError(f"dataset.{name} is not in the order of the held-out rows")
        return value
