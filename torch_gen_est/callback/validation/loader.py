"""The held-out batches, in the shape of a validation loader."""

from collections.abc import Iterator, Sequence, Sized
from itertools import islice
from typing import Any

from torch.utils.data import Dataset

from torch_gen_est.base import limits
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.replica.step import HeldOutBatch


class HeldOutLoader:
    """What a hook finds in ``trainer.val_dataloaders``. Its lengths are the held-out set's."""

    def __init__(
        self, batches: Sequence[HeldOutBatch], users_loader: Any, notices: Notices
    ) -> None:
        self._batches = batches
        self.batch_size = max(batch.rows for batch in batches)
        self.sampler = range(sum(batch.rows for batch in batches))
        self.batch_sampler = None  # Lightning expects this of a loader that has a sampler.
        self.dataset = _HeldOutSet(
            len(self.sampler), getattr(users_loader, "dataset", None), notices
        )

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Any]:
        return (batch.read() for batch in self._batches)


class _HeldOutSet:
    """Has the held-out set's length, and the attributes of the user's set, such as ``classes``."""

    def __init__(self, rows: int, users_set: Any, notices: Notices) -> None:
        self._rows, self._users_set, self._notices = rows, users_set, notices

    def __len__(self) -> int:
        return self._rows

    def __getattr__(self, name: str) -> Any:
        users_set = vars(self).get("_users_set")
        value = getattr(users_set, name)
        both_sized = isinstance(value, Sized) and isinstance(users_set, Sized)
        has_rows = both_sized and len(value) == len(users_set)  # type: ignore[arg-type]
        if has_rows and not isinstance(value, Dataset):
            raise AttributeError(f"dataset.{name} is not in the order of the held-out rows")
        return _watched(value, f"dataset.{name}", users_set, self._notices)


class _InnerSet(Proxy):
    """A data set under the user's, as in a ``Subset``. Reading its rows brings a warning."""

    def __init__(self, users_set: Any, name: str, notices: Notices) -> None:
        super().__init__(users_set, _name=name, _notices=notices)

    def __len__(self) -> int:
        return len(self.__wrapped__)

    def __getitem__(self, index: Any) -> Any:
        _warn_of_order(self._name, self._notices)
        return self.__wrapped__[index]

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        return _watched(value, f"{self._name}.{name}", self.__wrapped__, self._notices)


def _watched(value: Any, name: str, users_set: Any, notices: Notices) -> Any:
    """An attribute of the user's set, after a warning if it has an entry for each row."""
    if isinstance(value, Dataset) and isinstance(value, Sized):
        return _InnerSet(value, name, notices)
    if type(value) is list and value and all(isinstance(part, Dataset) for part in value):
        return [_watched(part, f"{name}[{i}]", users_set, notices) for i, part in enumerate(value)]
    if isinstance(users_set, Sized) and _holds_rows(value, len(users_set)):
        _warn_of_order(name, notices)
    return value


def _holds_rows(value: Any, rows: int, depth: int = 2) -> bool:
    """Whether ``value``, or something inside it, is a data set or has so many entries."""
    if isinstance(value, str) or not isinstance(value, Sized) or getattr(value, "ndim", 1) == 0:
        return False
    if isinstance(value, Dataset) or len(value) == rows:
        return True
    if not (depth and isinstance(value, dict | list | tuple)):
        return False
    items = islice(value.values() if isinstance(value, dict) else value, limits.LARGEST_SETTINGS)
    return any(_holds_rows(item, rows, depth - 1) for item in items)


def _warn_of_order(name: str, notices: Notices) -> None:
    notices.warn(
        "order of rows",
        f"A validation hook reads the loader's {name}, whose rows are not in the order in which "
        "validate=True gives them, so a value that pairs them with predictions is wrong. Keep "
        "what you need from each batch in validation_step, or loop over trainer.val_dataloaders.",
    )
