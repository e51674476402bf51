"""Dealing rows out to folds."""

from collections import Counter
from collections.abc import Sequence

import torch


class Assignment:
    """A new group of rows joins the smallest fold.

    Groups that arrive together are taken largest first and then by key, which is a hash: the
    result is random, but does not depend on the order of the rows in a step.

    >>> assignment = Assignment(folds=3)
    >>> assignment.extend([7, 5, 7, 9])
    >>> assignment.rows.tolist()
    [0, 1, 0, 2]
    """

    def __init__(self, folds: int) -> None:
        self.rows = torch.zeros(0, dtype=torch.int64)
        self.groups: dict[int, int] = {}
        self._sizes = [0] * folds

    def extend(self, groups: Sequence[int], folds: Sequence[int] | None = None) -> None:
        """Add rows, given their group keys, and their ``folds`` if those are already settled."""
        if folds is not None:
            self.groups.update(zip(groups, folds, strict=True))
        counts = Counter(groups)
        for group in sorted(counts, key=lambda g: (g not in self.groups, -counts[g], g)):
            fold = self.groups.setdefault(group, self._sizes.index(min(self._sizes)))
            self._sizes[fold] += counts[group]
        new = torch.tensor([self.groups[group] for group in groups], dtype=torch.int64)
        self.rows = torch.cat([self.rows, new])
