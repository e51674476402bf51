"""What is known about the training data beyond the batches that go by."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch_gen_est.base.errors import Cause
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.reader import Reader


@dataclass(frozen=True)
class Source:
    """Describes the loader and its data set. All is optional, as a plain loop provides none of it.

    Attributes:
        rows: The number of rows in the data set.
        batch_rows: The most items of the data set in one batch.
        steps: How many optimizer steps are planned.
        resampled: Whether a sampler may draw one row several times in an epoch.
        sized: Whether an epoch is known to end.
        scan: Yields all rows in batches, without touching the loader or any random state.
        ordered: Whether ``scan`` follows the data set's own order.
        reader: Builds the batch of any items, if the data set can be indexed.
        ready_made: Whether the data come as whole batches, each of which may mean something.
        dealt: Whether a distributed sampler deals the data set out to the ranks.
        unindexed: Why the indices of a batch's items cannot be known, if a setting is to blame.
        loaders: How many ranks load rows on their own, or 1 if one data set is dealt out. Such
            ranks may all read the same data set or each its own, which cannot be told without
            reading them. ``rows`` is then the size of the largest.
        sampled: The indices that the sampler draws from, if it holds a list of them.
        drawn_items: The most items that all ranks draw in the whole fit, if that is known.
        leading_items: How many items an epoch takes, if it always takes the data set's first.
    """

    rows: int | None = None
    batch_rows: int | None = None
    steps: int | None = None
    resampled: bool = False
    sized: bool = True
    scan: Callable[[], Iterable[Any]] | None = None
    ordered: bool = False
    reader: Reader | None = None
    ready_made: bool = False
    dealt: bool = False
    unindexed: Cause | None = None
    loaders: int = 1
    sampled: Sequence[int] | None = None
    drawn_items: int | None = None
    leading_items: int | None = None

    @property
    def most_rows(self) -> int | None:
        """The most distinct rows that all ranks together can bring."""
        return None if self.rows is None else self.rows * self.loaders

    def pooled(self, ranks: Ranks) -> "Source":
        """This source, with ``rows`` and ``loaders`` agreed among the ranks. All must call it."""
        sizes, dealt = zip(*ranks.gather((self.rows, self.dealt)), strict=True)
        if all(dealt) and len(set(sizes)) == 1:
            return self
        largest = None if None in sizes else max(sizes)
        return replace(self, rows=largest, loaders=ranks.size)
