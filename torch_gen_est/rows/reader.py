"""Reading items of the user's data set again, without changing what the loader will get."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch.utils.data import Dataset

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.devices import CPU
from torch_gen_est.base.randomness import RandomState, reseed
from torch_gen_est.base.reach import generators_near
from torch_gen_est.rows.batches import clone
from torch_gen_est.rows.hashing import item_key, object_key

READING = UsersCode(
    "reading some rows again, through the data set, collate_fn and the batch hooks,",
    "make these work in the main process, for any choice and number of rows",
)


@dataclass
class Reader:
    """Call its methods only where random draws leave no trace.

    Attributes:
        collate: The loader's ``collate_fn``.
        deliver: ``deliver(batch, evaluate, edited)`` does what the training loop does to a batch
            between the loader and the step; with ``edited``, also what its last hook does.
        form: What ``collate`` is given: a list of ``"items"``, one ``"item"``, or the data set's
            answer to a ``"list"`` of indices.
        edited: Whether that last hook has been seen to matter.
    """

    dataset: Any
    collate: Callable[[Any], Any]
    deliver: Callable[[Any, bool, bool], Any]
    form: str = "items"
    edited: bool = False

    @cached_property
    def generators(self) -> list[Any]:
        return generators_near([self.dataset, self.collate])

    def batch(
        self, indices: Sequence[Any], evaluate: bool = False, fetched: dict[Any, Any] | None = None
    ) -> Any:
        """As the step would get these items. ``fetched`` keeps items for the next call."""
        with self.untouched(), READING:
            batch = clone(self.collate(self._fetch(indices, {} if fetched is None else fetched)))
            return self.deliver(batch, evaluate, self.edited)

    def draws(self, indices: Sequence[Any], device: torch.device, evaluate: bool = True) -> bool:
        """Whether building this batch takes random numbers, even if they seldom matter."""
        with (state := RandomState(device, self.generators)):
            self.batch(indices, evaluate)
            return state.has_moved() or state.others_have_moved()

    def keys(self, indices: Sequence[Any]) -> list[int]:
        """Equal items get equal keys, even under random augmentation, if that can be seeded."""

        def key(index: Any) -> int | None:
            reseed(0, CPU, self.generators)
            with READING:
                item = self.dataset[[index] if self.form == "list" else index]
            return item_key(item)

        with RandomState(CPU, self.generators), self.untouched():
            pairs = [(index, key(index), key(index)) for index in indices]
        return [
            first if first is not None and first == second else object_key(("index", index))
            for index, first, second in pairs
        ]

    def _fetch(self, indices: Sequence[Any], fetched: dict[Any, Any]) -> Any:
        if self.form != "items":
            return self.dataset[list(indices) if self.form == "list" else indices[0]]
        if new := [index for index in dict.fromkeys(indices) if index not in fetched]:
            many = getattr(self.dataset, "__getitems__", None)
            items = many(new) if many else [self.dataset[index] for index in new]
            if many and not (isinstance(items, list) and len(items) == len(new)):
                return many(list(indices))  # The data set builds the batch itself.
            fetched.update(zip(new, items, strict=True))
        items = [fetched[index] for index in indices]
        return [copy.copy(item) if isinstance(item, dict | list) else item for item in items]

    @contextmanager
    def untouched(self) -> Iterator[None]:
        """Counters, and files that are opened on first use, are put back as they were."""
        owners = [self.dataset, self.collate]
        for owner in owners:  # Subsets and concatenations hold further data sets.
            inner = getattr(owner, "__dict__", {})
            parts = [inner.get("dataset"), inner.get("transform"), *inner.get("datasets", ())]
            owners += [part for part in parts if isinstance(part, Dataset) or callable(part)]
        before = [
            (own, dict(own)) for o in owners if type(own := getattr(o, "__dict__", 0)) is dict
        ]
        try:
            yield
        finally:
            for own, values in before:
                own.update(values)
                for name in own.keys() - values.keys():
                    del own[name]
