"""Reading items of a data set, and making a batch of them as the user's loader would."""

from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any, Literal, cast

import torch
from torch.utils.data import ConcatDataset, Subset

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.errors import UsersCode, refusal
from torch_gen_est.base.nest import tensors_in
from torch_gen_est.base.randomness import GENERATORS, RandomState, reseed
from torch_gen_est.base.variables import variables_named_by
from torch_gen_est.rows.batches import clone, is_equal
from torch_gen_est.rows.hashing import item_key, object_key

READING = UsersCode(
    "reading rows of the data set again",
    "make the data set, collate_fn and the transfer hooks work for any rows, in the main process",
)
_SAME_ROWS = "pass the same rows in the same order, and only leave the augmentation out"
# A loader either collates several items, or asks the data set for a list of indices, or takes one
# item for a whole batch.
Form = Literal["items", "list", "item"]


class Reader:
    """Builds batches from a data set. Call it only where random draws are undone afterwards.

    Args:
        deliver: ``deliver(batch, evaluate)`` does what the loop does between loader and step.
        helpers: Other objects and functions that take part in making a batch, such as hooks.

    Attributes:
        clean: The data set that is read in evaluation.
        generators: The random generators that any of these hold or name.
    """

    def __init__(
        self,
        dataset: Any,
        collate: Callable[[Any], Any],
        form: Form,
        deliver: Callable[[Any, bool], Any],
        helpers: Sequence[Any] = (),
    ) -> None:
        self.dataset, self.form = dataset, form
        self.clean = dataset
        self._collate, self._deliver = collate, deliver
        self.generators = _generators([*_parts(dataset), collate, *helpers])

    def evaluate_on(self, clean: Any) -> None:
        """Read held-out rows from ``clean``, which may also hold all that is under a ``Subset``."""
        own = self.dataset
        if isinstance(own, Subset) and len(own) != len(clean) == len(cast(Sized, own.dataset)):
            clean = Subset(clean, own.indices)
        if len(clean) != len(own):
            problem = f"eval_dataset= has {len(clean)} rows, and the training set has {len(own)}"
            raise refusal(problem, _SAME_ROWS)
        self.clean = clean
        self.generators += _generators(_parts(clean))

    def check_clean(self, indices: Sequence[int], device: torch.device) -> None:
        """Refuse unless some field that augmentation leaves alone is the same in the clean rows."""
        readings = []
        for seed, evaluate in enumerate((False, False, True)):
            reseed(seed, device, self.generators)
            readings.append(tensors_in(self.batch(indices, evaluate, hooks_evaluate=False)))
        fixed = [
            is_equal(a, clean) for a, b, clean in zip(*readings, strict=False) if is_equal(a, b)
        ]
        if fixed and not any(fixed):
            raise refusal("eval_dataset= has other targets than the training set", _SAME_ROWS)

    def batch(self, indices: Sequence[int], evaluate: bool, hooks_evaluate: bool = True) -> Any:
        """Return the batch of these items, as the step would get it.

        Args:
            hooks_evaluate: False keeps the loop's hooks in training mode, even in evaluation.
        """
        with READING:
            items = self._fetch(self.clean if evaluate else self.dataset, list(indices))
            # The hooks may change the batch in place, and it may share memory with the data set.
            return self._deliver(clone(self._collate(items)), evaluate and hooks_evaluate)

    def keys(self, indices: Sequence[int]) -> list[int]:
        """Hash each item as read under one seed, so that copies get one key even if augmented.

        An item that cannot be hashed gets a key that is made from its index.
        """
        keys = []
        for index in indices:
            reseed(0, CPU, self.generators)
            with READING:
                fetched = self._fetch(self.dataset, [index])
            key = item_key(fetched[0] if self._gives_list(fetched) else fetched)
            keys.append(object_key(("index", index)) if key is None else key)
        return keys

    def check_repeatable(self, indices: Sequence[int], device: torch.device) -> None:
        """Refuse unless these items, which nobody has read yet, are the same when read again."""
        readings = []
        for _ in range(2):
            reseed(0, device, self.generators)
            state = RandomState(device, self.generators)
            batch = self.batch(indices, evaluate=False)
            readings.append((item_key(batch), state.has_moved(), state.others_have_moved()))
        if readings[0] != readings[1]:
            raise refusal(
                "reading rows of the data set changes it: they differ at a second reading, though "
                "the random state is the same",
                "augment a copy of each item, cache no random ones, and keep any generator of "
                "your own in an attribute of the data set",
            )

    def _gives_list(self, fetched: Any) -> bool:
        return self.form == "items" and isinstance(fetched, list) and len(fetched) == 1

    def _fetch(self, dataset: Any, indices: list[int]) -> Any:
        """Return what the loader would hand to ``collate_fn``."""
        if self.form == "list":
            return dataset[indices]
        if self.form == "item":
            [index] = indices
            return dataset[index]
        if getattr(dataset, "__getitems__", None):
            return dataset.__getitems__(indices)
        return [dataset[index] for index in indices]


def _parts(dataset: Any) -> list[Any]:
    """List a data set, and those under it if it is a ``Subset`` or a ``ConcatDataset``."""
    inner = dataset.datasets if isinstance(dataset, ConcatDataset) else []
    inner = [dataset.dataset] if isinstance(dataset, Subset) else inner
    return [dataset, *(part for one in inner for part in _parts(one))]


def _generators(owners: list[Any]) -> list[Any]:
    """Find the generators that the owners or their transforms hold, or that their code names."""

    def attributes(objects: Iterable[Any]) -> list[Any]:
        return [value for one in objects for value in getattr(one, "__dict__", {}).values()]

    functions = [getattr(owner, "__getitem__", owner) for owner in owners]
    held = attributes(owners) + [variable.get() for variable in variables_named_by(functions)]
    held += attributes(filter(callable, held))
    return list({id(one): one for one in held if issubclass(type(one), GENERATORS)}.values())
