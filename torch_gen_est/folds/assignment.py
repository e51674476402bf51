"""Dealing rows out to folds."""

from collections import Counter
from collections.abc import Sequence

from torch_gen_est.base import limits
from torch_gen_est.base.errors import refusal
from torch_gen_est.method import Run


class Assignment:
    """A new group of rows joins the smallest of the folds that have the fewest of its class.

    Groups that arrive together are taken largest first and then by key, which is a hash: the
    result is random, but does not depend on the order of the rows in a step.

    >>> assignment = Assignment(folds=3)
    >>> assignment.extend([7, 5, 7, 9])
    >>> assignment.rows
    [0, 1, 0, 2]

    Attributes:
        rows: Each row's fold.
    """

    def __init__(self, folds: int) -> None:
        self.rows: list[int] = []
        self.groups: dict[int, int] = {}
        self._sizes = [0] * folds
        self._by_class = Counter[tuple[int, int]]()

    def extend(
        self,
        groups: Sequence[int],
        classes: Sequence[int] | None = None,
        folds: Sequence[int] | None = None,
    ) -> None:
        """Add rows, given their group keys, and their ``folds`` if those are already settled."""
        if folds is not None:
            self.groups.update(zip(groups, folds, strict=True))
        counts, kinds = Counter(groups), dict(zip(groups, classes or (), strict=False))

        def order(group: int) -> tuple[int, ...]:
            return group not in self.groups, -counts[group], kinds.get(group, 0), group

        for group in sorted(counts, key=order):
            kind = kinds.get(group, 0)
            loads = [(self._by_class[kind, fold], size) for fold, size in enumerate(self._sizes)]
            fold = self.groups.setdefault(group, loads.index(min(loads)))
            self._sizes[fold] += counts[group]
            self._by_class[kind, fold] += counts[group]
        self.rows += [self.groups[group] for group in groups]

    def check(self, run: Run, all_seen: bool) -> None:
        """Whether the groups allow folds that say something about the user's model."""
        groups, count, rows = run.intake.groups, len(self.groups), len(self.rows)
        merged = ""
        if groups and groups.merges:
            merged = f" ({count + groups.merges} labels, but groups that share a row count as one)"
        if all_seen and count < 2:
            unit = "distinct row" if groups is None else "group"
            raise refusal(
                f"the data has a single {unit}{merged}, so nothing can be held out",
                f"train on at least two {unit}s",
            )
        if groups is None:
            return
        kept = 1 - sum((size / rows) ** 2 for size in self._sizes)
        even = 1 - 1 / len(self._sizes)
        partial = rows < limits.NEARLY_ALL_ROWS * (run.source.rows or 0)
        if kept < limits.LEAST_KEPT_SHARE * even:
            remedy = "Use finer groups, if they are still independent of each other"
            if partial:
                remedy += f", or train on more than these {rows} of the data set's rows"
            run.notices.warn(
                "uneven groups",
                f"The rows fall into few or uneven groups: {count} so far{merged}. On average a "
                f"row is predicted by a copy that trains on {kept:.0%} of the rows, where even "
                f"folds would give {even:.0%}, so the estimate describes a model with much less "
                f"data than yours. {remedy}.",
            )
        elif count == rows and not partial:
            run.notices.warn(
                "single rows",
                "groups= gives every row a label of its own, so it keeps no rows together. Check "
                "that it names the labels, and not the features or a row number.",
            )
