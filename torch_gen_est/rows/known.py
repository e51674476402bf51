"""The rows that a run knows, whether by their index or by their content."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.errors import Notices
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.batches import Layout, name_of
from torch_gen_est.rows.hashing import row_keys
from torch_gen_est.rows.labels import Labeller, Labels
from torch_gen_est.rows.source import Source
from torch_gen_est.rows.table import Table, as_ids

AUGMENTED = (
    "The figure is for augmented rows. For clean ones, pass the unaugmented data set as "
    "eval_dataset=, and put mixup in on_after_batch_transfer, under `if self.trainer.training`."
)
MEMORY = "a copy of the training rows"  # The table's name in the memory budget.


class Rows(ABC):
    """Gives each training row an id, counted from 0, and builds the batch of any ids.

    Copies of a row share one id. Ids are only ever added, and every rank has them all. Every rank
    must therefore make the same calls of :meth:`admit` and :meth:`end_epoch`.

    Args:
        saved: The state of an earlier run, whose rows then get the ids that they had.

    Attributes:
        keys: A hash of each row, by id.
        layout: The batches' structure, or None if they are not plain tensors of rows.
        table: Each row's fields, or None if the rows are read again whenever they are needed.
        largest_batch: The most rows that one of the user's batches has had.
        separate: Whether identical rows agree by chance, and so have ids of their own.
        augmented: Whether held-out rows are random too, as the data set augments them.
    """

    def __init__(
        self,
        source: Source,
        labeller: Labeller,
        ranks: Ranks,
        budget: MemoryBudget,
        notices: Notices,
        saved: dict[str, Any] | None,
    ) -> None:
        self.source = source
        self.keys: list[int] = saved["keys"].tolist() if saved else []
        self.layout: Layout | None = None
        self.table: Table | None = None
        self.largest_batch: int = saved["largest_batch"] if saved else 0
        self.separate: bool = saved["separate"] if saved else False
        self.augmented = False
        self._ids = {key: row for row, key in enumerate(self.keys)}
        self._unmet = set(range(len(self.keys)))  # The saved rows that have not been found yet.
        self._labels = Table()
        self._labeller, self._ranks, self._budget, self._notices = labeller, ranks, budget, notices
        self._devices: list[torch.device] = []  # Where the columns were before they were parked.

    def __len__(self) -> int:
        return len(self.keys)

    @abstractmethod
    def admit(self, batch: Any, indices: Sequence[int] | None) -> list[Tensor]:
        """Return the row ids of each rank's batch. ``indices`` are its places in the data set."""

    @abstractmethod
    def end_epoch(self) -> None:
        """Close an epoch."""

    @abstractmethod
    def counts(self) -> Tensor:
        """Return how many copies of each row the training data hold."""

    @abstractmethod
    def order(self) -> Tensor | None:
        """Return the id at each place of the data set, or None if the data have no order.

        The id is -1 for a row that the loader never draws.
        """

    @property
    def stored(self) -> bool:
        """Whether the rows are fixed tensors, of which we hold a copy."""
        return self.table is not None

    @property
    def unmet(self) -> int:
        """How many of an earlier run's rows these data lack."""
        return len(self._unmet)

    @property
    def labels(self) -> Labels:
        """What decides each row's fold."""
        return Labels(*(column[: len(self)] for column in self._labels.columns))

    @property
    def groups(self) -> Tensor | None:
        """A number for each row's group, or None without ``groups=``."""
        return self.labels.group if self._labeller.has_groups else None

    @property
    def has_given_folds(self) -> bool:
        """Whether the user has chosen each row's fold."""
        return bool(self.labels.fold[0] >= 0)

    def batch(self, ids: Tensor, evaluate: bool = False) -> Any:
        """Build a new batch of these rows, as the step would get it in training or evaluation."""
        assert self.layout is not None
        assert self.table is not None
        return self.layout.join(self.table.take(ids))

    def lookup(self, batch: Any) -> Tensor:
        """Return the ids of a batch's rows, in any precision and on any device; -1 if unknown."""
        if self.layout is None or self.table is None:
            raise ValueError(
                "These rows are known by their index in the data set, not by their content. Call "
                "out_of_sample() with no batch: it lists them in the data set's order."
            )
        pairs = zip(self.layout.split(batch), self.table.columns, strict=True)
        return self._find(row_keys([field.cpu().to(column.dtype) for field, column in pairs]))

    def chunks(self, ids: Tensor) -> Sequence[Tensor]:
        """Cut ids into parts of nearly equal length, none longer than the user's batches."""
        return ids.tensor_split(-(-len(ids) // self.largest_batch)) if len(ids) else []

    def sample(self, count: int) -> Tensor:
        """Return the ids of up to ``count`` random rows, whatever the order of their arrival."""
        return as_ids(np.argsort(self.keys, kind="stable")[:count])

    def first_not_finite(self) -> tuple[int, str] | None:
        """Return the id of a stored row that holds NaN or infinity, and say where that is."""
        if not (self.table and self.layout):
            return None
        for path, column in zip(self.layout.paths, self.table.columns, strict=True):
            entries = column[: len(self), ..., None].flatten(1)
            if not entries.sum().isfinite() and len(found := (~entries.isfinite()).nonzero()):
                row, entry = found[0].tolist()
                place = int(self.labels.place[row])
                at = f"row {place} of the data set, " if place >= 0 else ""
                return row, f"{name_of(path)} holds {entries[row, entry]} at {at}column {entry}"
        return None

    def park(self) -> None:
        """Move the stored rows to the CPU, to free the training device."""
        if self.table and not self._devices:
            self._devices = [column.device for column in self.table.columns]
            self.table.move([torch.device("cpu")] * len(self._devices))

    def unpark(self) -> None:
        """Undo :meth:`park`."""
        if self.table and self._devices:
            self.table.move(self._devices)
            self._devices = []

    def state_dict(self) -> dict[str, Any]:
        return {
            "keys": as_ids(self.keys),
            "places": self.labels.place.clone(),
            "stored": self.stored,
            "separate": self.separate,
            "largest_batch": self.largest_batch,
            "counts": self.counts(),
        }

    def _find(self, keys: Sequence[int]) -> Tensor:
        return as_ids([self._ids.get(key, -1) for key in keys])

    def _add(self, keys: list[int], labels: Labels, fields: Sequence[Tensor] | None) -> Tensor:
        """Take in those of some rows that are new, and return the ids of all of them."""
        if self.table and fields:
            self._claim_memory(len(self) + len(set(keys).difference(self._ids)), fields)
        places = []
        for place, key in enumerate(keys):
            if key not in self._ids:
                self._ids[key] = len(self.keys)
                self.keys.append(key)
                places.append(place)
            elif self._ids[key] in self._unmet:
                self._unmet.remove(self._ids[key])
                places.append(place)
        ids, new = self._find(keys), as_ids(places)
        if places:
            self._labels.put(ids[new], [column[new] for column in labels])
        if places and self.table and fields:
            own = fields if len(places) == len(keys) else [field[new] for field in fields]
            self.table.put(ids[new], own)
        return ids

    def _claim_memory(self, rows: int, like: Sequence[Tensor]) -> None:
        """Claim the memory for so many rows of such fields from the budget, which may refuse."""
        row_bytes = sum(field.element_size() * field.shape[1:].numel() for field in like)
        remedy = 'use method="folds" and a DataLoader over a data set with indices'
        self._budget.claim(MEMORY, rows * row_bytes, remedy)
