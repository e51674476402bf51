"""What is known about the training data beyond the batches that go by."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Source:
    """Everything here is optional: a plain loop provides none of it.

    Attributes:
        rows: Size of the data set.
        batch_rows: The most items of the data set in one batch.
        steps: How many optimizer steps are planned.
        resampled: Whether a sampler may draw one row several times in an epoch.
        sized: Whether an epoch is known to end.
        scan: Yields all rows in batches, without touching the loader or any random state.
        ordered: Whether ``scan`` follows the data set's own order.
        dealt: Whether a distributed sampler deals one data set out to the ranks.
        sharded: Whether each rank has a data set of its own. ``rows`` then counts them all, and
            ``scan`` yields this rank's.
    """

    rows: int | None = None
    batch_rows: int | None = None
    steps: int | None = None
    resampled: bool = False
    sized: bool = True
    scan: Callable[[], Generator[Any, None, None]] | None = None
    ordered: bool = False
    dealt: bool = False
    sharded: bool = False
