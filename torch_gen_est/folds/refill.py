"""Each fold's version of a batch: the user's, with the fold's own rows replaced by others.

Every copy then has a batch of the user's shape, so it does not matter whether the loss is a mean or
a sum. The replacements come from what the user's loader has drawn, and so follow its sampler. They
take turns from epoch to epoch, so that every row is used equally often.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torch_gen_est.folds.assignment import Assignment

NO_ROW = -1  # A copy gets this in place of a row, while no row outside its fold is known.


class Refill:
    """Chooses the rows that stand in for held-out ones. It must see every batch, in order."""

    def __init__(self, assignment: Assignment) -> None:
        self._assignment = assignment
        self._folds = np.arange(len(assignment.sizes))[:, None]
        self._epochs = self._batches = 0
        self._drawn: list[np.ndarray] = []  # The rows of this epoch's batches so far.
        self._pool = np.zeros(0, dtype=np.int64)  # The sorted draws that replacements come from.
        self._spares: np.ndarray | None = None  # (folds, length): the pool without each fold.

    def batches(self, ids_by_rank: Sequence[torch.Tensor], rank: int) -> np.ndarray:
        """Return the rows of each fold's copy on this rank, as (folds, batch size)."""
        self._drawn += [ids.numpy() for ids in ids_by_rank]
        self._batches += 1
        if not self._epochs and self._batches.bit_count() == 1:  # The first pool grows by doubling.
            self._draw_from(self._drawn)
        if self._spares is None or self._lacks_rows:
            self._deal()
        assert self._spares is not None
        ids = ids_by_rank[rank].numpy()
        fold = self._assignment.fold[ids]
        turns = (self._assignment.rank[ids] + self._offsets[fold]) % self._lengths[fold]
        return np.where(fold == self._folds, self._spares[fold, turns], ids)

    def end_epoch(self) -> None:
        self._epochs += 1
        if self._drawn:
            self._draw_from(self._drawn)
        self._drawn, self._offsets = [], self._epochs * np.array(self._assignment.sizes)

    def state_dict(self) -> dict[str, Any]:
        drawn = [torch.from_numpy(np.concatenate(self._drawn))] if self._drawn else []
        return {"pool": torch.from_numpy(self._pool), "drawn": drawn, "batches": self._batches}

    def load_state_dict(self, state: dict[str, Any] | None, epochs: int) -> None:
        """Go on after so many epochs. Without a state, every row is taken to be drawn once."""
        self._epochs, self._pool = epochs, np.arange(len(self._assignment.fold))
        if state:
            self._pool, self._batches = state["pool"].cpu().numpy(), state["batches"]
            self._drawn = [ids.cpu().numpy() for ids in state["drawn"]]

    def _draw_from(self, batches: list[np.ndarray]) -> None:
        pool = np.sort(np.concatenate(batches))
        if not np.array_equal(pool, self._pool):
            self._pool, self._spares = pool, None

    def _deal(self) -> None:
        """Shuffle the pool, and list for each fold the draws that are outside it."""
        fold = self._assignment.fold
        pool = np.random.default_rng(0).permutation(self._pool)
        spares = [pool[fold[pool] != own] for own in range(len(self._folds))]
        self._lacks_rows = not all(map(len, spares))
        for own, rows in enumerate(spares):
            if not len(rows):  # The first batches may lie wholly in one fold.
                others = np.flatnonzero(fold != own)
                spares[own] = others if len(others) else np.array([NO_ROW])
        self._lengths = np.array(list(map(len, spares)))
        self._spares = np.stack([np.resize(rows, self._lengths.max()) for rows in spares])
        self._offsets = self._epochs * np.array(self._assignment.sizes)
