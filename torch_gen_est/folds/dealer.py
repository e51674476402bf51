"""Which rows each copy trains on at each step."""

from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

from torch_gen_est.base import limits
from torch_gen_est.rows.intake import Intake
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import Step


class Share(NamedTuple):
    """A copy's rows for one batch, which may be none, and the weight of their loss."""

    ids: list[int]
    weight: float


class Dealer:
    """Gives each copy the user's batch less its fold, but lets a few rows wait for the next step.

    The waiting gives all copies equally many rows, so that they can be stacked. No row waits past
    the epoch's last step if there is room in it, so a copy sees the rows as often as the model
    does. None waits at all where a batch may mean something: under groups, or if it came
    ready-made.

    Args:
        manual: Whether the step calls the optimizer itself.
        batch_statistics: Whether the model keeps batch statistics, which need two rows.
    """

    def __init__(
        self, data: Intake, profile: StepProfile, folds: int, manual: bool, batch_statistics: bool
    ) -> None:
        self.profile = profile
        self._data, self._manual, self._batch_statistics = data, manual, batch_statistics
        self._waiting: list[list[int]] = [[] for _ in range(folds)]
        self._dealt = 0  # Rows so far in this epoch.
        self._epoch_rows = 0  # Rows in the last epoch.

    def deal(self, step: Step, fold_of: list[int]) -> list[list[Share]]:
        """For each fold, a share of each *part* of the step: one rank's rows of one batch."""
        parts = [ids.tolist() for batch in step.batches for ids in batch.ids_by_rank]
        ranks = len(step.batches[0].ids_by_rank)
        if self._manual:  # One call of such a step is a whole update, so it takes all ranks' rows.
            parts, ranks = [list(chain.from_iterable(parts))], 1
        sizes = list(map(len, parts))
        self._dealt += sum(sizes)
        kept = [
            [[row for row in part if fold_of[row] != fold] for part in parts]
            for fold in range(len(self._waiting))
        ]
        available = [
            len(w) + sum(map(len, own)) for w, own in zip(self._waiting, kept, strict=True)
        ]
        counts = self._counts(available, sizes, len(fold_of))
        for fold, count in enumerate(counts):
            if count < available[fold] or self._waiting[fold]:
                kept[fold] = self._take(fold, kept[fold], count, sizes)
        if len(parts) == 1 and min(counts) > max(1, self.profile.required_batch_size):
            return [[Share(ids, 1.0)] for [ids] in kept]  # The usual case needs no weights.
        return [self._weighed(own, sizes, ranks) for own in kept]

    def end_epoch(self) -> None:
        self._epoch_rows, self._dealt = self._dealt, 0

    def state_dict(self) -> dict[str, Any]:
        waiting = [list(rows) for rows in self._waiting]
        return {"waiting": waiting, "dealt": self._dealt, "epoch_rows": self._epoch_rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._waiting = [list(rows) for rows in state["waiting"]]
        self._dealt, self._epoch_rows = state["dealt"], state["epoch_rows"]

    def _counts(self, available: list[int], sizes: list[int], known_rows: int) -> list[int]:
        """How many of its ``available`` rows each copy takes now."""
        largest, total = self._data.rows.largest_batch, sum(sizes)
        room = max(total, largest * len(sizes))
        common = room
        if self._may_wait(sizes):
            # Each batch size needs a trace, so only sizes on a grid around the usual one are used.
            usual, spacing = round(total * (1 - 1 / len(available))), max(1, total // 10)
            common = max(0, min(available) - (min(available) - usual) % spacing)
        most_waiting = max(largest, int(limits.LONGEST_WAIT * known_rows))
        return [min(own, room, max(common, own - most_waiting)) for own in available]

    def _may_wait(self, sizes: list[int]) -> bool:
        """Whether rows may be put off in this step. They may not in an epoch's last."""
        data, largest = self._data, self._data.rows.largest_batch
        if data.groups is not None or data.source.ready_made or largest < len(self._waiting):
            return False
        if self._epoch_rows:
            return self._dealt < self._epoch_rows
        # The first epoch's length is unknown, so its first step or a short one may be its last.
        return self._dealt > sum(sizes) and sizes[-1] >= largest

    def _take(
        self, fold: int, parts: list[list[int]], count: int, sizes: list[int]
    ) -> list[list[int]]:
        """Take ``count`` rows for a fold, those that waited first, in parts like the user's."""
        waiting, new = self._waiting[fold], list(chain.from_iterable(parts))
        # The keys choose who waits, so that the order within a batch does not matter.
        put_off = sorted(new, key=self._data.rows.keys.__getitem__)[max(count - len(waiting), 0) :]
        self._waiting[fold] = waiting[count:] + put_off
        for row in put_off:
            new.remove(row)
        rows = waiting[:count] + new
        if len(sizes) == 1:
            return [rows]
        cuts = [0, *(count * end // sum(sizes) for end in accumulate(sizes))]
        return [rows[start:end] for start, end in pairwise(cuts)]

    def _weighed(self, parts: list[list[int]], sizes: list[int], ranks: int) -> list[Share]:
        """A copy's shares, weighted so that its loss is on the scale of the user's."""
        if self._batch_statistics:  # They need two rows, unless the user's own batch has just one.
            pairs = zip(parts, sizes, strict=True)
            parts = [ids if len(ids) >= min(2, size) else [] for ids, size in pairs]
        kept = sum(len(ids) / size for ids, size in zip(parts, sizes, strict=True)) / len(parts)
        required, shares = self.profile.required_batch_size, []
        for ids, size in zip(parts, sizes, strict=True):
            filled = self._data.rows.filled(ids, required) if size > 1 else ids
            if not ids:
                weight = 1 / ranks
            elif self.profile.averaged:
                # A mean is over the rows kept in the whole step, however the step was cut up.
                weight = len(ids) / size / kept / ranks
            else:  # A sum must not count the repeats that fill the batch up.
                weight = 1 / ranks * len(ids) / len(filled)
            shares.append(Share(filled, weight))
        return shares
