"""Reading items of the user's data set again, without changing what the loader will get."""

import copy
import operator
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.data import Dataset

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.devices import CPU
from torch_gen_est.base.randomness import RandomState, reseed
from torch_gen_est.rows.batches import clone
from torch_gen_est.rows.hashing import item_key, object_key
from torch_gen_est.rows.own_iter import LoaderRunner

READING = UsersCode(
    "reading some rows again, through the data set, collate_fn and the batch hooks,",
    "make these work in the main process, for any choice and number of rows",
)
# The key of None, which a data set may give for an item that its collate_fn is to leave out.
NO_ITEM = item_key(None)
_CONTAINERS = (list, set, dict, OrderedDict, defaultdict, Counter)


def placeholder_key(index: int) -> int:
    """A key that no row has, to keep the place of an index at which there is no item."""
    return object_key(("no item", index))


@dataclass
class Reader:
    """Builds the batch of any items of the data set, as the loader and the training loop would.

    The user's code may draw random numbers, so call ``batch`` only where the state of the
    generators is restored afterwards.

    Attributes:
        collate: The loader's ``collate_fn``.
        deliver: ``deliver(batch, evaluate, start_hook)`` does what the training loop does to a
            batch between the loader and the step; with ``start_hook``, also what its last hook
            does (in Lightning, ``on_train_batch_start``).
        generators: The user's own random generators that building a batch may draw from.
        form: What ``collate`` is given: a list of ``"items"``, one ``"item"``, or the data set's
            answer to a ``"list"`` of indices.
        runs_start_hook: Whether that last hook may change batches, and so must run on ours too.
        loader: Runs the loader, if its class has an ``__iter__`` of its own.
        runs_loader: Whether that ``__iter__`` changes batches, and so must build ours too.
    """

    dataset: Any
    collate: Callable[[Any], Any]
    deliver: Callable[[Any, bool, bool], Any]
    generators: list[Any]
    form: str = "items"
    runs_start_hook: bool = False
    loader: LoaderRunner | None = None
    runs_loader: bool = False

    def batch(
        self, indices: Sequence[Any], evaluate: bool = False, fetched: dict[Any, Any] | None = None
    ) -> Any:
        """The batch of these items, as the step would get it.

        Args:
            fetched: A cache of items by index, which is used and added to.
        """
        with self.untouched(), READING:
            batch = self._load(indices, {} if fetched is None else fetched)
            if batch is None:  # A collate_fn may give this if none of the items can be read.
                return None
            # The hooks may change the batch in place, and it may share memory with the data set.
            batch = clone(batch)
            return self.deliver(batch, evaluate, self.runs_start_hook)

    def draws(self, indices: Sequence[Any], device: torch.device, evaluate: bool = True) -> bool:
        """Whether building this batch takes random numbers, even if they seldom matter."""
        state = RandomState(device, self.generators)
        with state:
            self.batch(indices, evaluate)
            return state.has_moved() or state.others_have_moved()

    def keys(self, indices: Sequence[Any]) -> list[int]:
        """A key for each item, such that equal items get equal keys.

        Each item is read twice under one seed, which pins down any augmentation that can be
        seeded. If the readings differ or cannot be hashed, the key is made from the index.
        """
        keys = []
        with RandomState(CPU, self.generators), self.untouched():
            for index in indices:
                first = self._seeded_key(index)
                second = self._seeded_key(index)
                if first is not None and first == second:
                    keys.append(first)
                else:
                    keys.append(object_key(("index", index)))
        return keys

    def items(self, indices: Sequence[Any]) -> list[Any]:
        """The items as the data set gives them, or batches of one item if it builds batches."""
        if self.form == "list":
            return [self.dataset[[index]] for index in indices]
        get_items = getattr(self.dataset, "__getitems__", None)
        if get_items is None or self.form == "item":
            return [self.dataset[index] for index in indices]
        first = get_items(list(indices[:1]))
        if not (isinstance(first, list) and len(first) == 1):
            return [first, *(get_items([index]) for index in indices[1:])]
        return first + (get_items(list(indices[1:])) if len(indices) > 1 else [])

    @contextmanager
    def untouched(self, deeply: bool = False) -> Iterator[None]:
        """A context that puts back the attributes of the data set, its parts and ``collate``.

        Reading may advance a counter or open a file on first use, which the loader must not see.

        Args:
            deeply: Also put back what the lists, dicts and sets among the attributes hold, such
                as a cache. That is too slow to do for every batch.
        """
        namespaces = [getattr(owner, "__dict__", None) for owner in self._owners()]
        # The namespace of a class is not a dict, and cannot be written to.
        saved = [(space, dict(space)) for space in namespaces if type(space) is dict]
        held = [value for _, values in saved for value in values.values()] if deeply else []
        contents = [(value, copy.copy(value)) for value in held if type(value) in _CONTAINERS]
        try:
            yield
        finally:
            for container, content in contents:
                _refill(container, content)
            for space, values in saved:
                space.update(values)
                for name in space.keys() - values.keys():
                    del space[name]

    def _owners(self) -> list[Any]:
        """The data set and ``collate``, with the data sets and transforms that they hold."""
        owners = []
        pending = [self.dataset, self.collate]
        while pending:
            owner = pending.pop(0)
            owners.append(owner)
            held = getattr(owner, "__dict__", {})
            parts = [held.get("dataset"), held.get("transform"), *held.get("datasets", ())]
            pending += [part for part in parts if isinstance(part, Dataset) or callable(part)]
        return owners

    def _seeded_key(self, index: Any) -> int | None:
        """The hash of one item as it is read under seed 0, or None if it cannot be hashed."""
        reseed(0, CPU, self.generators)
        with READING:
            try:
                item = self.dataset[[index] if self.form == "list" else index]
            except (NotImplementedError, TypeError):
                if not hasattr(self.dataset, "__getitems__"):
                    raise
                item = self.dataset.__getitems__([index])  # A loader needs no other method.
                item = item[0] if isinstance(item, list) and len(item) == 1 else item
        return item_key(item)

    def _load(self, indices: Sequence[Any], fetched: dict[Any, Any]) -> Any:
        """The batch of these items, as it would come from the loader."""
        if self.runs_loader and self.loader is not None:
            draw = indices[0] if self.form == "item" else list(indices)
            if batches := self.loader.run(draw):
                return batches[0]
        return self.collate(self._fetch(indices, fetched))

    def _fetch(self, indices: Sequence[Any], fetched: dict[Any, Any]) -> Any:
        """What the loader would pass to ``collate``. Items in ``fetched`` are not read again."""
        if self.form == "list":
            return self.dataset[list(indices)]
        if self.form == "item":
            return self.dataset[indices[0]]
        new = [index for index in dict.fromkeys(indices) if index not in fetched]
        if new:
            get_items = getattr(self.dataset, "__getitems__", None)
            if get_items:
                items = get_items(new)
                if not (isinstance(items, list) and len(items) == len(new)):
                    return get_items(list(indices))  # The data set builds the batch itself.
            else:
                items = [self.dataset[index] for index in new]
            fetched.update(zip(new, items, strict=True))
        items = [fetched[index] for index in indices]
        # A collate_fn may pop from its items, and the cached ones have to stay whole.
        return [copy.copy(item) if isinstance(item, dict | list) else item for item in items]


def _refill(container: Any, content: Any) -> None:
    """Make a list, dict or set hold ``content`` again. One that still does is not written to."""
    now, before = (c.values() if isinstance(c, dict) else c for c in (container, content))
    if len(now) != len(before) or not all(map(operator.is_, now, before)):
        container.clear()
        (container.extend if isinstance(container, list) else container.update)(content)
