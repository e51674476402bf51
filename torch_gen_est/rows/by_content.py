"""Rows that are known by their content: for lists of batches, streams and plain loops."""

from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.errors import UnsupportedSetupError, refusal
from torch_gen_est.rows.batches import Layout
from torch_gen_est.rows.hashing import row_keys
from torch_gen_est.rows.known import Rows
from torch_gen_est.rows.labels import Labels
from torch_gen_est.rows.repeats import are_by_chance, numbered
from torch_gen_est.rows.source import Source
from torch_gen_est.rows.table import Table, as_ids

_LONGEST_STREAM = 2000  # A loader with no length must come round within so many batches.
_FEW_NEW_ROWS = 8  # So many may come in any epoch, as when a sampler draws with replacement.


class ContentRows(Rows):
    """Stores one copy of each distinct row, and recognises a row by the hash of its values.

    An augmented row looks like a new one, and could train the very copy that is scored on its
    original. So rows must come back in later epochs, or the run is refused.
    """

    layout: Layout
    table: Table

    def start(self, batch: Any, saved: dict[str, Any] | None) -> None:
        """Learn the layout from the user's first batch, and read the data if they have an order."""
        self.layout, self.table = Layout(batch), Table()
        self.layout.check_self_contained()
        self._order: Tensor | None = None
        self._copies: Counter[int] = Counter()  # How often each row is in the data, by id.
        self._is_counted = False
        self._seen: Counter[int] = Counter()  # How often each key has come in this epoch.
        self._epoch: list[Tensor] = []  # The ids of each of this epoch's batches.
        self._last_epoch: list[Tensor] = []
        self._round = 0  # After how many batches a loader with no length came round.
        self._known = self._added = 0  # The rows before this epoch, and those new in the last.
        self._judged = 0  # How many rows there were when their repeats were last judged.
        fields = self.layout.split(batch)
        self._labeller.check(batch, lambda: self.layout.join([field.flip(0) for field in fields]))
        if saved and saved["counts"].any():
            self._copies.update(dict(enumerate(saved["counts"].tolist())))
            self._is_counted = True
        if self.source.ordered or saved:
            self._scan()
        if self._is_counted:
            self._known = len(self)

    def read_from(self, source: Source) -> None:
        """Go on with a loader that was built anew."""
        self.source = source

    def admit(self, batch: Any, indices: Sequence[int] | None) -> list[Tensor]:
        fields = self.layout.split(batch)
        # Comparing costs a tenth as much as hashing, so first try the last epoch's order.
        guess = self._last_epoch[len(self._epoch) : len(self._epoch) + 1]
        if guess and self._ranks.size == 1 and self.table.holds(guess[0], fields):
            ids_by_rank = guess
        else:
            self._last_epoch = []
            ids_by_rank = self._identify(batch, fields)
        self._epoch.append(ids_by_rank[self._ranks.rank])
        if not self._is_counted:
            self._copies.update(torch.cat(ids_by_rank).tolist())
            if not self.source.sized and len(self._epoch) > _LONGEST_STREAM:
                raise self.endless()
        return ids_by_rank

    def has_come_round(self) -> bool:
        """Whether a loader with no length has brought every row twice, which counts as an epoch."""
        if self._is_counted or self.source.sized:
            return len(self._epoch) == self._round
        if len(self._epoch) < 2 or 1 in reversed(self._copies.values()):
            return False
        self._copies.clear()  # The repeats came from going round, and not from the data.
        self._round = len(self._epoch)
        return True

    def endless(self) -> UnsupportedSetupError:
        """Return the refusal of a loader that neither ends nor comes round."""
        return refusal(
            f"the loader has no length, and its rows did not come back in {len(self._epoch)} "
            "batches: it looks like an endless stream",
            "train on a finite data set, and give it a __len__",
        )

    def end_epoch(self) -> None:
        added, visits = len(self) - self._known, sum(map(len, self._epoch)) * self._ranks.size
        # A sampler that draws with replacement brings new rows too, but fewer in each epoch.
        keep_coming = added > max(_FEW_NEW_ROWS, 0.9 * self._added, visits / 50) and self._added
        if self._known and any(self._ranks.gather(added > 0.75 * visits or bool(keep_coming))):
            raise never_return(f"{added} of an epoch's {visits} rows are new")
        if self._known and added > self.largest_batch * self._ranks.size:
            self._copies.clear()  # So it was the sampler that repeated rows, and not the data.
        self._added = added if self._known else 0
        self._known, self._is_counted = len(self), True
        self._last_epoch, self._epoch = self._epoch, []
        self._seen.clear()

    def counts(self) -> Tensor:
        counts = np.ones(len(self), dtype=np.int64)
        if not self.separate and self._copies.total() > len(self._copies):
            counts[list(self._copies)] = list(self._copies.values())
        return torch.from_numpy(counts.clip(min=1))

    def order(self) -> Tensor | None:
        return self._order

    def state_dict(self) -> dict[str, Any]:
        """Zeros for the counts say that the first epoch has not ended."""
        return {**super().state_dict(), "counts": self.counts() * self._is_counted}

    def _scan(self) -> None:
        """Read all rows of data that have an order. Of a stream, read those of the earlier run."""
        if self.source.scan is None:
            raise refusal(
                "the training rows cannot be read again to pick up the earlier run",
                "train from a list of batches, or from a DataLoader whose batches nothing edits",
            )
        batches = self.source.scan()
        if not self.source.ordered:
            batches = islice(batches, len(self) + _LONGEST_STREAM)
        pieces, start = [], 0
        for batch in batches:
            fields = self.layout.split(batch)
            self.largest_batch = max(self.largest_batch, len(fields[0]))
            pieces.append((batch, fields, range(start, start + len(fields[0]))))
            start += len(fields[0])
            if not self.source.ordered and start > 4 * len(self):
                break
        self._labeller.expect(start if self.source.ordered else None)
        labels = zip(
            *(self._labeller.of(batch, places) for batch, _, places in pieces), strict=True
        )
        fields = [torch.cat(parts) for parts in zip(*(own for _, own, _ in pieces), strict=True)]
        ids_by_rank = self._exchange(fields, [torch.cat(parts) for parts in labels])
        self._seen.clear()
        if self.source.ordered:
            self._order = ids_by_rank[self._ranks.rank]
            self._copies, self._is_counted = Counter(torch.cat(ids_by_rank).tolist()), True

    def _identify(self, batch: Any, fields: list[Tensor]) -> list[Tensor]:
        """Hash a batch's rows, take in the new ones, and return the ids of each rank's batch."""
        self.largest_batch = max(self.largest_batch, *self._ranks.gather(len(fields[0])))
        if not len(fields[0]):
            raise refusal("a batch has no rows", "give the loader a data set with rows in it")
        if self._is_counted and not self.separate:
            ids_by_rank = self._ranks.gather(self._find(row_keys(fields)))
            if all(ids.min() >= 0 for ids in ids_by_rank):
                return ids_by_rank
        return self._exchange(fields, list(self._labeller.of(batch, [-1] * len(fields[0]))))

    def _exchange(self, fields: list[Tensor], labels: list[Tensor]) -> list[Tensor]:
        """Add every rank's rows in rank order, so that all ranks agree on the ids."""
        ids_by_rank = []
        devices = [field.device for field in fields]
        for own, own_labels, objects in self._ranks.gather((fields, labels, self.layout.objects)):
            self.layout.objects.update(objects)
            own = [field.to(device) for field, device in zip(own, devices, strict=True)]
            keys = row_keys(own)
            self._judge_repeats(keys, own)
            if self.separate:
                keys = self._told_apart(keys)
            ids_by_rank.append(self._add(keys, self._labeller.joined(own_labels, keys), own))
        return ids_by_rank

    def _told_apart(self, keys: list[int]) -> list[int]:
        """Number an epoch's identical rows. After the first epoch, no more of them are added."""
        own = numbered(keys, self._seen)
        if not self._is_counted:
            return own
        return [new if new in self._ids else key for key, new in zip(keys, own, strict=True)]

    def _judge_repeats(self, keys: list[int], fields: list[Tensor]) -> None:
        """In the first epoch, ask whether the repeats so far are by chance, as the rows double."""
        if self.separate or self._is_counted or len(set(keys).difference(self._ids)) == len(keys):
            return
        if (rows := len(self._epoch) * self.largest_batch + len(keys)) < 2 * self._judged:
            return
        self._judged, ids = rows, as_ids(list(self._copies.elements()))
        earlier = self.table.take(ids) if len(ids) else [field[:0] for field in fields]
        self.separate = are_by_chance([torch.cat(two) for two in zip(earlier, fields, strict=True)])
        if self.separate and len(ids):  # The repeats so far become rows of their own.
            own = numbered([self.keys[row] for row in ids.tolist()], self._seen)
            self._add(own, Labels(*self._labels.take(ids)), earlier)


def never_return(evidence: str) -> UnsupportedSetupError:
    """Return the refusal of data whose rows do not come back."""
    return refusal(
        f"rows do not come back ({evidence}), as with random augmentation, an endless stream or a "
        "data set that is replaced, so a row cannot be held out",
        "train from one DataLoader with in_order=True over a fixed data set with indices, or "
        "augment inside the step, under `if self.training`",
    )
