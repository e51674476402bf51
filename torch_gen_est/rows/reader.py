"""Reading items of the user's data set again, without changing what the loader will get."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch.utils.data import Dataset, TensorDataset, default_collate

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.devices import CPU
from torch_gen_est.base.errors import warn
from torch_gen_est.base.randomness import RandomState, reseed
from torch_gen_est.base.restoring import keeping_attributes
from torch_gen_est.rows.batches import clone
from torch_gen_est.rows.hashing import item_key, object_key
from torch_gen_est.rows.own_iter import LoaderRunner
from torch_gen_est.rows.twin import twin_of

READING = UsersCode(
    "reading some rows again, through the data set, collate_fn and the batch hooks,",
    "make these work in the main process, for any choice and number of rows",
)
# The key of None, which a data set may give for an item that its collate_fn is to leave out.
NO_ITEM = item_key(None)
# So many items are read, each under its own seed, to see whether reading changes the data set.
_TRIED_ITEMS = 12


class _Reading(NamedTuple):
    """The hash of each item that was read, and whether reading it drew random numbers."""

    keys: list[int | None]
    draws: list[bool]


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
    _twin: Any = field(default=None, init=False, repr=False)

    @property
    def readable(self) -> Any:
        """What to take items from, inside :meth:`untouched`: the data set, or a copy of it."""
        return self.dataset if self._twin is None else self._twin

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
        dataset = self.readable
        if self.form == "list":
            return [dataset[[index]] for index in indices]
        get_items = getattr(dataset, "__getitems__", None)
        if get_items is None or self.form == "item":
            return [dataset[index] for index in indices]
        first = get_items(list(indices[:1]))
        if not (isinstance(first, list) and len(first) == 1):
            return [first, *(get_items([index]) for index in indices[1:])]
        return first + (get_items(list(indices[1:])) if len(indices) > 1 else [])

    @contextmanager
    def untouched(self) -> Iterator[None]:
        """A context in which reading leaves no trace that the user's loader could see.

        Reading may advance a counter or open a file on first use, so attributes are put back. A
        data set that reading changes in deeper ways is read through a fresh copy.
        """
        needs_twin = self._twin is None and self._remembers
        source = twin_of(self.dataset) if needs_twin else nullcontext(self._twin)
        with source as twin, self._reading_from(twin):
            yield

    @contextmanager
    def _reading_from(self, twin: Any) -> Iterator[None]:
        """Read ``twin``, or the data set if it is None, and then put the attributes back."""
        earlier, self._twin = self._twin, twin
        # The namespace of a class is not a dict, and cannot be written to.
        owners = [own for own in self._owners() if type(getattr(own, "__dict__", None)) is dict]
        try:
            with keeping_attributes(owners):
                yield
        finally:
            self._twin = earlier

    @cached_property
    def _remembers(self) -> bool:
        """Whether reading an item changes what the data set gives later.

        A cache of augmented items does that, and so does augmenting in place. It shows when a copy
        gives something else the second time, and a fresh copy gives the first answer again.
        """
        if type(self.dataset) is TensorDataset and self.collate is default_collate:
            return False
        with RandomState(CPU, self.generators):
            with twin_of(self.dataset) as twin:
                first, second = self._try_reading(twin), self._try_reading(twin)
            if first == second:
                return False
            with twin_of(self.dataset) as twin:
                afresh = self._try_reading(twin)
        if any(first.draws) and not any(afresh.draws):
            warn(
                "The data set draws random numbers for an item only the first time, and keeps the "
                "result outside itself, as in a global cache. The estimator reads items too, so "
                "training will get other draws than without it. Keep the cache in an attribute of "
                "the data set, or draw the random numbers after reading from the cache."
            )
        return afresh == first

    def _try_reading(self, twin: Any) -> _Reading:
        """Read a few items from all over a copy of the data set, and collate each."""
        size, reading = len(self.dataset), _Reading([], [])
        with self._reading_from(twin):
            for index in range(size - 1, -1, -max(size // _TRIED_ITEMS, 1)):
                reseed(index, CPU, self.generators)
                state, key = RandomState(CPU, self.generators), None
                with suppress(Exception):  # Training may never read this item.
                    key = item_key(self.collate(self._fetch([index], {})))
                reading.keys.append(key)
                reading.draws.append(state.has_moved() or state.others_have_moved())
        return reading

    def _owners(self) -> list[Any]:
        """The data set and ``collate``, with the data sets and transforms that they hold."""
        owners = []
        pending = [self.readable, self.collate]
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
                item = self.readable[[index] if self.form == "list" else index]
            except (NotImplementedError, TypeError):
                if not hasattr(self.dataset, "__getitems__"):
                    raise
                item = self.readable.__getitems__([index])  # A loader needs no other method.
                item = item[0] if isinstance(item, list) and len(item) == 1 else item
        return item_key(item)

    def _load(self, indices: Sequence[Any], fetched: dict[Any, Any]) -> Any:
        """The batch of these items, as it would come from the loader."""
        if self.runs_loader and self.loader is not None:
            draw = indices[0] if self.form == "item" else list(indices)
            if batches := self.loader.run(draw, self.readable):
                return batches[0]
        return self.collate(self._fetch(indices, fetched))

    def _fetch(self, indices: Sequence[Any], fetched: dict[Any, Any]) -> Any:
        """What the loader would pass to ``collate``. Items in ``fetched`` are not read again."""
        dataset = self.readable
        if self.form == "list":
            return dataset[list(indices)]
        if self.form == "item":
            return dataset[indices[0]]
        new = [index for index in dict.fromkeys(indices) if index not in fetched]
        if new:
            get_items = getattr(dataset, "__getitems__", None)
            if get_items:
                items = get_items(new)
                if not (isinstance(items, list) and len(items) == len(new)):
                    return get_items(list(indices))  # The data set builds the batch itself.
            else:
                items = [dataset[index] for index in new]
            fetched.update(zip(new, items, strict=True))
        items = [fetched[index] for index in indices]
        # A collate_fn may pop from its items, and the cached ones have to stay whole.
        return [copy.copy(item) if isinstance(item, dict | list) else item for item in items]
