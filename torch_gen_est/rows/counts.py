"""How often rows occur, and whether they come back."""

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
    scored on the original.
    """

    def __init__(self, source: Source, clock: Clock) -> None:
        self.source, self._clock = source, clock
        self.batches = 0  # In the current epoch.
        self._copies = torch.zeros(0, dtype=torch.int64)
        self._visits = 0  # Rows in the current epoch, on each rank.
        self._known = 0  # Distinct rows before the current epoch.
        self._new = 0  # Distinct rows that the last epoch added.
        self._recounted = False
        self._returned: set[int] = set()
        self._last = np.zeros(0, dtype=np.int64)  # The last epoch in which a row trained, from 1.
        self._earlier = self._last  # The same, before the current epoch.
        self._since = 0  # A row that has not trained since this epoch no longer counts.
        self._shrunk = False
        self._most = 0  # Rows in one batch.

    def read_from(self, source: Source) -> None:
        """The loader was built anew, perhaps over more or fewer rows."""
        old, new = self.source.rows, source.rows
        self._shrunk = bool(old and new and new < min(old, int((self.weights() > 0).sum())))
        self.source = replace(source, rows=old and new and max(old, new))

    def count(self, ids_by_rank: list[Tensor], distinct: int) -> None:
        """Take note of a batch, after which the store holds ``distinct`` rows."""
        size = self.source.most_rows
        if size is not None and distinct > size:
            raise never_return(f"{distinct} distinct rows came out of a data set of {size}")
        if distinct > len(self._copies):
            self._copies = torch.nn.functional.pad(self._copies, (0, distinct - len(self._copies)))
            self._last = np.pad(self._last, (0, distinct - len(self._last)))
        for rank, ids in enumerate(ids_by_rank):
            if self._clock.epochs == 0:
                # A distributed sampler deals rows out in turn, and pads the end with repeats.
                turns = (self._visits + torch.arange(len(ids))) * len(ids_by_rank) + rank
                real = ids if size is None or self.source.loaders > 1 else ids[turns < size]
                self._copies.index_add_(0, real, torch.ones_like(real))
            elif self._clock.epochs == 1:
                self._returned.update(ids[ids < self._known].tolist())
        self._visits += len(ids_by_rank[0])
        self._most = max(self._most, *map(len, ids_by_rank))
        self.batches += 1
        if self.streaming and self.batches > limits.LONGEST_UNSIZED_EPOCH:
            raise self.endless()

    def trained(self, ids: Tensor) -> None:
        """These rows were part of an optimizer step."""
        self._last[ids.numpy()] = self._clock.epochs + 1

    def dropped(self) -> int:
        """How many rows training once used, and has since left out beyond chance."""
        return int(np.count_nonzero((self._last > 0) & (self._last < self._since)))

    @property
    def streaming(self) -> bool:
        """Whether a loader of unknown length has yet to finish an epoch."""
        return not self.source.sized and self._clock.epochs == 0

    def cycled(self) -> bool:
        """Whether such a loader has come round to its first rows, for want of epochs."""
        return self.streaming and self.batches > 1 and int(self._copies.min()) > 1

    def end_epoch(self, cycled: bool = False) -> None:
        distinct = len(self._copies)
        if cycled:
            self._copies.fill_(1)
        if self._clock.epochs == 1:
            returned, new = len(self._returned), distinct - self._known
            # Epochs that each draw a part of a large data set overlap by chance only.
            size = self.source.most_rows
            chance = self._known / size if size else 1.0
            expected = chance * (returned + new)
            if returned < expected / 2 and (chance == 1 or expected > 30):
                raise never_return(f"{new} of the second epoch's {returned + new} rows are new")
            self._returned.clear()
        elif self._clock.epochs > 1 and self.source.rows is None:
            # Under any sampler, rows not yet seen become rarer. Augmented ones keep coming.
            new = distinct - self._known
            if self._new > self._visits / 20 and new > max(8, 0.75 * self._new):
                raise never_return(f"epoch {self._clock.epochs + 1} still brought {new} new rows")
        self._find_dropped()
        self._new = distinct - self._known
        self.batches = self._visits = 0
        self._known = distinct

    def recount(self, rows: Rows, ranks: Ranks) -> None:
        """Draws with replacement hide repeated rows. If there are many, count at the source."""
        draws, size = int(self._copies.sum()), self.source.rows
        if self.source.resampled and size and 2 * len(rows) < min(draws, size):
            ids = rows.find(rows.listed() or rows.keys)
            ids = torch.cat(ranks.gather(ids)) if self.source.loaders > 1 else ids
            self._copies, self._recounted = ids[ids >= 0].bincount(minlength=len(rows)), True

    def weights(self) -> Tensor:
        """How many copies of each distinct row the data set holds."""
        counted = self._recounted or not self.source.resampled
        copies = self._copies.clamp(min=1) if counted else torch.ones_like(self._copies)
        used = self._last >= max(self._since, 1)
        return copies * torch.from_numpy(used) if 0 < np.count_nonzero(used) < len(used) else copies

    def repeated_share(self) -> float:
        """The share of the rows that repeat another, other than by being on every rank."""
        copies, loaders = self.weights(), self.source.loaders
        copies = copies[copies > 0]
        if copies.median() >= loaders:
            copies = (copies / loaders).ceil()
        return 1 - len(copies) / int(copies.sum())

    def endless(self) -> UnsupportedSetupError:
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
            "new": self._new,
            "recounted": self._recounted,
            "returned": sorted(self._returned),
            "last": torch.tensor(self._last),
            "earlier": torch.tensor(self._earlier),
            "since": self._since,
            "most": self._most,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.batches, self._since, self._most = state["batches"], state["since"], state["most"]
        self._last, self._earlier = (state[k].cpu().numpy().copy() for k in ("last", "earlier"))
        self._copies = state["copies"].to("cpu", copy=True)
        if (
            self._clock.epochs == 0
        ):  # The loader starts again, and would have its first rows count twice.
            self._copies.zero_()
        self._visits, self._known = state["visits"], state["known"]
        self._new, self._recounted = state["new"], state["recounted"]
        self._returned = set(state["returned"])

    def _find_dropped(self) -> None:
        """If nearly all rows return in each epoch, one that stays away has been taken out."""
        epoch, earlier, self._earlier = self._clock.epochs + 1, self._earlier, self._last.copy()
        again = self._last[: len(earlier)][earlier == epoch - 1] == epoch
        # A sampler of unknown kind shows whether it draws with replacement.
        once = not self.source.resampled or self._visits <= np.count_nonzero(self._last == epoch)
        share = np.count_nonzero(again) / max(len(again), 1)
        if self._shrunk:
            self._since, self._shrunk = epoch, False
        elif epoch > 1 and share >= limits.STEADY_ROWS_SHARE and once:
            missing = max(1 - share, 1 / (len(earlier) + 1))
            patience = math.ceil(
                math.log(limits.FALSE_DROP_CHANCE / len(earlier)) / math.log(missing)
            )
            same = share == 1 and np.count_nonzero(earlier < epoch - 1) > 4
            self._since = max(self._since, epoch + 1 - (2 if same else patience))


def never_return(evidence: str) -> UnsupportedSetupError:
    return refusal(
        f"rows do not come back ({evidence}), as with random augmentation, an endless stream or a "
        "data set that is replaced, so a row cannot be held out",
        "give GeneralizationEstimator one DataLoader over a fixed data set with indices, or move "
        "augmentation into the model or the step, under `if self.training`",
    )
