"""Counting how often each row occurs, and whether rows come back in later epochs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.clock import Clock
from torch_gen_est.base.errors import UnsupportedSetupError, refusal
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.rows.source import Source


class RowCounts:
    """Counts each row's copies in the first epoch, and refuses data whose rows never return.

    An augmented copy of a row looks like a new row, so it could train the very model that is
    scored on the original. This class also notices rows that training has stopped using.

    ``clock.epochs`` counts finished epochs. The epochs that are kept here are numbered from 1, so
    that 0 can mean "never".

    Attributes:
        batches: How many batches the current epoch has had.
    """

    def __init__(self, source: Source, clock: Clock) -> None:
        self.source = source
        self.batches = 0
        self._clock = clock
        self._most_rows = source.most_rows  # This is kept because every batch needs it.
        self._largest_batch = 0
        self._copies = torch.zeros(0, dtype=torch.int64)  # How often each row came in epoch 1.
        self._recounted = False  # Whether ``_copies`` was counted in the data set itself.
        self._visits = 0  # The rows of the current epoch so far, with repeats, on one rank.
        self._known = 0  # The number of distinct rows before the current epoch.
        self._last_added = 0  # The number of distinct rows that the last epoch added.
        self._returned = np.zeros(0, dtype=bool)  # Whether each row of epoch 1 came in epoch 2.
        self._last_trained = np.zeros(0, dtype=np.int64)  # The last epoch that trained each row.
        self._trained_before = self._last_trained  # The same, as of the end of the last epoch.
        self._room = np.zeros((2, 0), dtype=np.int64)  # See ``_lengthen``.
        self._cutoff = 0  # A row that last trained before this epoch counts as dropped.
        self._shrunk = False  # Whether the current epoch's loader has lost some rows.

    def read_from(self, source: Source) -> None:
        """Go on with a loader that was built anew, perhaps over more or fewer rows."""
        old, new = self.source.rows, source.rows
        if old and new:
            in_use = int((self.weights() > 0).sum())
            self._shrunk = new < min(old, in_use)
            self.source = replace(source, rows=max(old, new))
        else:
            self._shrunk = False
            # A size that either loader lacks is lacking from here on.
            self.source = replace(source, rows=new if old else old)
        self._most_rows = self.source.most_rows

    def count(self, ids_by_rank: list[Tensor], distinct: int) -> None:
        """Count a batch, after which the run has seen ``distinct`` rows."""
        size = self._most_rows
        if size is not None and distinct > size:
            raise never_return(f"{distinct} distinct rows came out of a data set of {size}")
        if distinct > self._copies.shape[0]:
            self._lengthen(distinct)
        if self._clock.epochs == 0:
            self._count_copies(ids_by_rank)
        for ids in ids_by_rank:
            self._largest_batch = max(self._largest_batch, ids.shape[0])
            if self._clock.epochs == 1:
                rows = ids.numpy()
                self._returned[rows[rows < self._known]] = True
        self._visits += ids_by_rank[0].shape[0]
        self.batches += 1
        if self.batches > limits.LONGEST_UNSIZED_EPOCH and self.streaming:
            raise self.endless()

    def trained(self, ids: Tensor) -> None:
        """Note that these rows were part of an optimizer step."""
        self._last_trained[ids.numpy()] = self._clock.epochs + 1

    def dropped(self) -> int:
        """How many rows training once used, and has since left out for longer than by chance."""
        last = self._last_trained
        return int(np.count_nonzero((last > 0) & (last < self._cutoff)))

    @property
    def streaming(self) -> bool:
        """Whether a loader of unknown length has yet to finish an epoch."""
        return not self.source.sized and self._clock.epochs == 0

    def cycled(self) -> bool:
        """Whether a streaming loader has brought every row twice, which stands in for an epoch."""
        return self.streaming and self.batches > 1 and int(self._copies.min()) > 1

    def end_epoch(self, cycled: bool = False) -> None:
        """Refuse data whose rows do not come back, look for dropped rows, and start a new epoch."""
        distinct = len(self._copies)
        added = distinct - self._known
        if cycled:  # The repeats came from going round, and not from the data.
            self._copies.fill_(1)
        if self._clock.epochs == 1:
            self._check_rows_returned(added)
        elif self._clock.epochs > 1 and self.source.rows is None:
            self._check_new_rows_dwindle(added)
        self._advance_cutoff()
        self._last_added = added
        self._known = distinct
        self._returned = np.zeros(distinct, dtype=bool)
        self._visits = 0
        self.batches = 0

    def recount(self, rows: Rows, ranks: Ranks) -> None:
        """Count copies in the data set itself, if a resampled first epoch hints at many.

        Under draws with replacement, a row that the data set repeats looks like one drawn twice.
        """
        size = self.source.rows
        if not (self.source.resampled and size):
            return
        draws = int(self._copies.sum())
        if len(rows) < limits.LEAST_DISTINCT_SHARE * min(draws, size):
            ids = rows.find(rows.listed() or rows.keys)
            if self.source.loaders > 1:
                ids = torch.cat(ranks.gather(ids))
            self._copies = ids[ids >= 0].bincount(minlength=len(rows))
            self._room = self._room[:, :0]
            self._recounted = True

    def weights(self) -> Tensor:
        """How many copies of each distinct row the data set holds, by row id.

        A row that is dropped or has not trained yet gets 0, unless that is true of all rows.
        """
        if self.source.resampled and not self._recounted:
            copies = torch.ones_like(self._copies)
        else:
            copies = self._copies.clamp(min=1)
        in_use = self._last_trained >= max(self._cutoff, 1)
        if 0 < np.count_nonzero(in_use) < len(in_use):
            return copies * torch.from_numpy(in_use)
        return copies

    def repeated_share(self) -> float:
        """The share of the rows that repeat another, other than by being on every rank."""
        copies = self.weights()
        copies = copies[copies > 0]
        if copies.median() >= self.source.loaders:  # Every rank seems to load the same data set.
            copies = (copies / self.source.loaders).ceil()
        return 1 - len(copies) / int(copies.sum())

    def endless(self) -> UnsupportedSetupError:
        """The refusal of a loader that neither ends nor comes round."""
        return refusal(
            f"the loader has no length, and its rows did not come back in {self.batches} batches: "
            "it looks like an endless stream",
            "train on a finite data set, and give it a __len__. On a stream of fresh rows the "
            "training loss already estimates the test error",
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "batches": self.batches,
            "copies": self._copies.clone(),
            "visits": self._visits,
            "known": self._known,
            "new": self._last_added,
            "recounted": self._recounted,
            "returned": np.flatnonzero(self._returned).tolist(),
            "last": torch.tensor(self._last_trained),
            "earlier": torch.tensor(self._trained_before),
            "since": self._cutoff,
            "most": self._largest_batch,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.batches = state["batches"]
        self._copies = state["copies"].to("cpu", copy=True)
        self._visits = state["visits"]
        self._known = state["known"]
        self._last_added = state["new"]
        self._recounted = state["recounted"]
        self._returned = np.zeros(self._known, dtype=bool)
        self._returned[state["returned"]] = True
        self._last_trained = state["last"].cpu().numpy().copy()
        self._trained_before = state["earlier"].cpu().numpy().copy()
        self._room = self._room[:, :0]
        self._cutoff = state["since"]
        self._largest_batch = state["most"]
        if self._clock.epochs == 0:
            # The loader starts its first epoch again, so its first rows would count twice.
            self._copies.zero_()

    def _lengthen(self, rows: int) -> None:
        """Give ``_copies`` and ``_last_trained`` so many entries, of which the new ones are zero.

        Both are views of ``_room``, which doubles: a copy at each batch would fragment the heap.
        Whatever replaces one of them must empty ``_room``.
        """
        if rows > self._room.shape[1]:
            self._room = np.zeros((2, 2 * rows), dtype=np.int64)
            self._room[:, : len(self._copies)] = self._copies.numpy(), self._last_trained
        self._copies = torch.from_numpy(self._room[0, :rows])
        self._last_trained = self._room[1, :rows]

    def _count_copies(self, ids_by_rank: list[Tensor]) -> None:
        """Add a batch of the first epoch to each row's number of copies."""
        for rank, ids in enumerate(ids_by_rank):
            if self._most_rows is not None and self.source.loaders == 1:
                # A distributed sampler deals rows out in turn, and pads the end with repeats.
                turns = (self._visits + torch.arange(len(ids))) * len(ids_by_rank) + rank
                ids = ids[turns < self._most_rows]
            self._copies.index_add_(0, ids, torch.ones_like(ids))

    def _check_rows_returned(self, added: int) -> None:
        """Refuse if the second epoch, which ``added`` new rows, had too few rows of the first."""
        returned = np.count_nonzero(self._returned)
        # Epochs that each draw a part of a large data set overlap by chance only.
        chance = self._known / self._most_rows if self._most_rows else 1.0
        expected = chance * (returned + added)
        conclusive = chance == 1 or expected > limits.FEW_EXPECTED_RETURNS
        if conclusive and returned < limits.LEAST_RETURNED_SHARE * expected:
            raise never_return(f"{added} of the second epoch's {returned + added} rows are new")

    def _check_new_rows_dwindle(self, added: int) -> None:
        """Refuse if this epoch ``added`` nearly as many new rows as the last, which added many."""
        many_before = self._last_added > self._visits / limits.VISITS_PER_NEW_ROW
        if many_before and added > max(
            limits.FEW_NEW_ROWS, limits.LASTING_NEW_SHARE * self._last_added
        ):
            raise never_return(f"epoch {self._clock.epochs + 1} still brought {added} new rows")

    def _advance_cutoff(self) -> None:
        """Decide, at the end of an epoch, since when a row must have trained to still count.

        If nearly all rows return in each epoch, then one that stays away has been taken out.
        """
        epoch = self._clock.epochs + 1
        before = self._trained_before
        self._trained_before = self._last_trained.copy()
        if self._shrunk:
            self._cutoff = epoch
            self._shrunk = False
            return
        in_this_epoch = self._last_trained == epoch
        came_back = in_this_epoch[: len(before)][before == epoch - 1]
        share = np.count_nonzero(came_back) / max(len(came_back), 1)
        # A sampler of unknown kind draws with replacement if it brought some row twice.
        with_replacement = self.source.resampled and self._visits > np.count_nonzero(in_this_epoch)
        if epoch == 1 or share < limits.STEADY_ROWS_SHARE or with_replacement:
            return
        if share == 1 and np.count_nonzero(before < epoch - 1) > limits.FEW_ABSENT_ROWS:
            patience = limits.PATIENCE_FOR_SAME_ROWS
        else:
            patience = _patience(share, rows=len(before))
        self._cutoff = max(self._cutoff, epoch + 1 - patience)


def _patience(share: float, rows: int) -> int:
    """For how many epochs none of ``rows`` rows stays away by chance, if ``share`` come in each."""
    miss_chance = max(1 - share, 1 / (rows + 1))
    return math.ceil(math.log(limits.FALSE_DROP_CHANCE / rows) / math.log(miss_chance))


def never_return(evidence: str) -> UnsupportedSetupError:
    """The refusal of data whose rows do not come back."""
    return refusal(
        f"rows do not come back ({evidence}), as with random augmentation, an endless stream or a "
        "data set that is replaced, so a row cannot be held out",
        "give GeneralizationEstimator one DataLoader over a fixed data set with indices, or move "
        "augmentation into the model or the step, under `if self.training`",
    )
