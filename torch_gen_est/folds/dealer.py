"""Which rows each copy trains on at each step."""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from torch_gen_est.base import limits
from torch_gen_est.method import Run
from torch_gen_est.tape import StepRecord


class Share(NamedTuple):
    """A copy's rows for one batch, which may be none, and the weight of their loss."""

    ids: list[int]
    weight: float


class Dealer:
    """A copy gets the user's batch less its fold, but a few rows may wait for the next step.

    That gives all copies equally many rows, so that they can be stacked. None waits past the
    epoch's last step if there is room in it, so a copy sees the rows as often as the model does.
    None waits at all where a batch may mean something: under groups, or if it came ready-made.
    """

    def __init__(self, run: Run, folds: int) -> None:
        self._run = run
        self._waiting: list[list[int]] = [[] for _ in range(folds)]
        self._dealt = self._epoch_rows = 0
        self._statistics = any(hasattr(m, "running_mean") for m in run.training.modules)

    def deal(self, step: StepRecord, fold_of: list[int]) -> list[list[Share]]:
        """For each fold, a share of each rank's part of each batch."""
        run, folds = self._run, range(len(self._waiting))
        parts = [ids.tolist() for record in step.batches for ids in record.ids_by_rank]
        if run.training.manual:  # A call of the step is a whole update, for all ranks.
            parts = [[row for part in parts for row in part]]
        sizes = list(map(len, parts))
        self._dealt += sum(sizes)
        kept = [[[r for r in part if fold_of[r] != fold] for part in parts] for fold in folds]
        lengths = [len(self._waiting[fold]) + sum(map(len, kept[fold])) for fold in folds]
        room = max(sum(sizes), run.rows.largest_batch * len(parts))
        common = room
        if self._may_wait(sizes):  # Each size needs a trace, so only some are used.
            usual, grain = round(sum(sizes) * (1 - 1 / len(folds))), max(1, sum(sizes) // 10)
            common = max(0, min(lengths) - (min(lengths) - usual) % grain)
        longest = max(run.rows.largest_batch, int(limits.LONGEST_WAIT * len(fold_of)))
        for fold, length in enumerate(lengths):
            taken = min(length, room, max(common, length - longest))
            if taken < length or self._waiting[fold]:
                if len(parts) == 1:
                    kept[fold] = [self._take(fold, kept[fold][0], taken)]
                    continue
                rows = self._take(fold, [row for part in kept[fold] for row in part], taken)
                cuts = [0, *(taken * end // sum(sizes) for end in accumulate(sizes))]
                kept[fold] = [rows[start:end] for start, end in pairwise(cuts)]
        return [self._weighed(own, sizes) for own in kept]

    def end_epoch(self) -> None:
        self._epoch_rows, self._dealt = self._dealt, 0

    def state_dict(self) -> dict[str, Any]:
        waiting = [list(rows) for rows in self._waiting]
        return {"waiting": waiting, "dealt": self._dealt, "epoch_rows": self._epoch_rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._waiting = [list(rows) for rows in state["waiting"]]
        self._dealt, self._epoch_rows = state["dealt"], state["epoch_rows"]

    def _may_wait(self, sizes: list[int]) -> bool:
        """Not in an epoch's last step. In the first epoch that may be the first, or a short one."""
        run = self._run
        if run.intake.groups is not None or run.source.ready_made:
            return False
        if self._epoch_rows:
            last = self._dealt >= self._epoch_rows
        else:
            last = self._dealt == sum(sizes) or sizes[-1] < run.rows.largest_batch
        return not last and run.rows.largest_batch >= len(self._waiting)

    def _take(self, fold: int, new: list[int], count: int) -> list[int]:
        """Those that waited go first. Keys choose who waits, so the order in a batch does not."""
        waiting = self._waiting[fold]
        left = sorted(new, key=self._run.rows.keys.__getitem__)[max(count - len(waiting), 0) :]
        self._waiting[fold] = waiting[count:] + left
        for row in left:
            new.remove(row)
        return waiting[:count] + new

    def _weighed(self, parts: list[list[int]], sizes: list[int]) -> list[Share]:
        run, shares = self._run, []
        if len(parts) == 1 and len(parts[0]) > max(1, run.rows.fixed):
            return [Share(parts[0], 1.0)]
        # Batch statistics need two rows, unless the user's own batch has just one.
        parts = [
            ids if len(ids) >= (min(2, size) if self._statistics else 1) else []
            for ids, size in zip(parts, sizes, strict=True)
        ]
        kept = sum(len(ids) / size for ids, size in zip(parts, sizes, strict=True)) / len(parts)
        averaged, ranks = run.scorer.averaged, 1 if run.training.manual else run.ranks.size
        for ids, size in zip(parts, sizes, strict=True):
            # A mean is over the rows kept in the whole step, however the step was cut up.
            weight = (len(ids) / size / kept if averaged and ids else 1.0) / ranks
            filled = run.rows.filled(ids) if size > 1 else ids
            shares.append(
                Share(filled, weight if averaged or not ids else weight * len(ids) / len(filled))
            )
        return shares
