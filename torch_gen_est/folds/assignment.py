"""Which fold each row belongs to."""

from collections import Counter, defaultdict

import numpy as np

from torch_gen_est.base.errors import Notices, refusal
from torch_gen_est.rows.hashing import shuffled_keys
from torch_gen_est.rows.known import Rows

# Spreading classes evenly makes each copy's rows resemble its held-out ones, which lowers the
# estimate by about (classes - 1) / rows. So it is done only with so many rows for each class.
_ROWS_PER_CLASS = 25
_FEW_CLASSES = 3  # So few classes are spread however few the rows are.
# A group may join a fold that is ahead of the smallest by this share of an even fold's rows: by
# more, if it brings a class that the fold lacks.
_SLACK, _SLACK_FOR_A_MISSING_CLASS = 0.1, 0.6
_LEAST_KEPT_SHARE = 0.75  # Of the rows that a copy would train on if the folds were even.


class Assignment:
    """Puts each new group of rows in the fold that is shortest of its classes, or else of rows.

    Without ``groups=``, each row is a group. Groups that arrive together are taken largest first,
    and then in a random order that depends only on the seed and their labels or places.

    Attributes:
        fold: Each row's fold, by id.
        rank: Each row's position among the rows of its fold.
        sizes: How many rows each fold has.
    """

    def __init__(self, count: int, seed: int) -> None:
        self.fold, self.rank = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
        self.sizes = [0] * count
        self._seed = seed
        self._of_group: dict[int, int] = {}
        self._by_class: dict[int, list[int]] = defaultdict(lambda: [0] * count)

    def extend(self, rows: Rows, saved: np.ndarray | None = None) -> None:
        """Give the new rows their folds. ``saved`` has those of the first rows, on a resume."""
        start = len(self.fold)
        place, group, kind, chosen = (column[start:].numpy() for column in rows.labels)
        has_groups = rows.groups is not None
        names = group if has_groups else np.where(place >= 0, place, rows.keys[start:])
        if saved is not None:
            if rows.has_given_folds and not np.array_equal(chosen[: len(saved)], saved):
                raise refusal(
                    "folds= puts rows in other folds than the earlier run did",
                    "keep the earlier folds",
                )
            chosen = np.concatenate([saved, chosen[len(saved) :]])
        classes = len(self._by_class.keys() | set(kind.tolist()))
        if classes > max(_FEW_CLASSES, len(rows) // _ROWS_PER_CLASS):
            kind = np.zeros_like(kind)
        units: dict[int, list[int]] = defaultdict(list)
        # Adding 1 keeps seed 0 from leaving the rows in the data set's order.
        for row in np.argsort(shuffled_keys(names, self._seed + 1), kind="stable").tolist():
            units[int(names[row]) if has_groups else row].append(row)
        fold, rank = np.zeros((2, len(names)), dtype=np.int64)
        kinds, given = kind.tolist(), chosen.tolist()
        totals = Counter(kinds) + Counter({k: sum(held) for k, held in self._by_class.items()})

        def priority(name: int) -> tuple[bool, int, int]:
            members = units[name]
            return given[members[0]] < 0, -len(members), kinds[members[0]]

        for name in sorted(units, key=priority):
            members = units[name]
            tally = Counter(kinds[row] for row in members)
            wanted = {given[row] for row in members} | {self._of_group.get(name, -1)}
            wanted.discard(-1)
            if len(wanted) > 1:
                raise refusal(
                    "folds=, or the earlier run, puts rows of one group in different folds",
                    "take the folds from a splitter that knows the groups, such as GroupKFold",
                )
            own = wanted.pop() if wanted else self._best_fold(tally, totals, has_groups)
            if has_groups:
                self._of_group[name] = own
            fold[members] = own
            self.sizes[own] += len(members)
            for label, count in tally.items():
                self._by_class[label][own] += count
        for own, size in enumerate(self.sizes):
            added = np.flatnonzero(fold == own)
            rank[added] = np.arange(size - len(added), size)
        self.fold, self.rank = np.concatenate([self.fold, fold]), np.concatenate([self.rank, rank])

    def check(self, has_groups: bool, notices: Notices) -> None:
        """Refuse or warn if the rows do not allow folds that describe the user's model."""
        rows, groups = len(self.fold), len(self._of_group)
        if max(self.sizes) == rows:
            unit = "group" if has_groups else "distinct row"
            raise refusal(
                f"all rows are in one fold, as with a single {unit}, so none can be held out",
                f"train on at least two {unit}s; if one item of the data set is a whole batch, "
                "give the DataLoader batch_size=None; if it is one graph, validate on a mask",
            )
        if not has_groups:
            return
        # The share of the rows that a row's copy trains on: on average, and with even folds.
        kept = 1 - sum((size / rows) ** 2 for size in self.sizes)
        even = 1 - 1 / len(self.sizes)
        if kept < _LEAST_KEPT_SHARE * even:
            notices.warn(
                "uneven groups",
                f"The rows fall into few or uneven groups: {groups}, where groups that share a row "
                f"count as one. On average a row is predicted by a copy that trains on {kept:.0%} "
                f"of the rows, where even folds would give {even:.0%}, so the estimate describes a "
                "model with much less data than yours. Use finer groups, if they are still "
                "independent of each other.",
            )
        elif groups == rows:
            notices.warn(
                "single rows",
                "groups= gives every row a label of its own, so it keeps no rows together. Check "
                "that it names the labels, and not the features or a row number.",
            )

    def _best_fold(self, tally: Counter[int], totals: Counter[int], has_groups: bool) -> int:
        """Choose the fold for a group that has ``tally`` rows of each class.

        The choice adds least to the sum of the squared shares that the folds have of each class,
        so a rare class counts as much as a common one. Single rows keep the folds even by
        themselves. A group may not join a fold that is well ahead of the smallest.
        """
        sizes = self.sizes
        if not has_groups:
            [label] = tally
            return min(zip(self._by_class[label], sizes, range(len(sizes)), strict=True))[2]
        even = totals.total() / len(sizes)

        def cost(fold: int) -> tuple[bool, float, int]:
            held = {label: self._by_class[label][fold] for label in tally}
            crowding = sum(tally[label] * held[label] / totals[label] ** 2 for label in tally)
            slack = _SLACK if all(held.values()) else _SLACK_FOR_A_MISSING_CLASS
            return sizes[fold] - min(sizes) > slack * even, crowding, sizes[fold]

        return min(range(len(sizes)), key=cost)
