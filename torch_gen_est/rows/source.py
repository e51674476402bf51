"""What is known about the training data beyond the batches that go by."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torch_gen_est.rows.reader import Reader


@dataclass(frozen=True)
class Source:
    """Describes the loader and its data set. All is optional, as a plain loop provides none of it.

    Attributes:
        reader: Builds the batch of any items, if the data set has indices.
        draws: Yields the indices of each batch of one epoch, from a copy of the sampler.
        sampled: The indices that the sampler draws from, if it holds a list of them.
        scan: Yields all batches of one pass, without touching the user's loader.
        ordered: Whether ``scan`` is known to end, and follows the data's own order.
        has_own_iter: Whether the loader's class may edit its batches.
        steps: How many optimizer steps are planned.
        sized: Whether an epoch is known to end.
    """

    reader: Reader | None = None
    draws: Callable[[], Iterable[Sequence[int]]] | None = None
    sampled: Sequence[int] | None = None
    scan: Callable[[], Iterable[Any]] | None = None
    ordered: bool = False
    has_own_iter: bool = False
    steps: int | None = None
    sized: bool = True

    @property
    def ready_made(self) -> bool:
        """Whether each item of the data set may be a whole batch."""
        return self.reader is not None and self.reader.form == "item"

    @property
    def rows(self) -> int | None:
        """How many rows the data set has, if that is known."""
        return len(self.reader.dataset) if self.reader and not self.ready_made else None
