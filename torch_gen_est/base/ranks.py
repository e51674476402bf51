"""The processes of a data-parallel run, which may be just one."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torch_gen_est.base.nest import copy_to

T = TypeVar("T")


class Ranks:
    """This process's place among the ranks, and its means of exchanging values with them.

    Every rank must call :meth:`gather` and :meth:`agree` in the same order, or the run hangs.
    """

    def __init__(self, distributed: bool = False) -> None:
        self.size = dist.get_world_size() if distributed else 1
        self.rank = dist.get_rank() if distributed else 0

    def gather(self, value: T, device: torch.device | str = "cpu") -> list[T]:
        """Collect each rank's value, in rank order, with its tensors on ``device``."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, copy_to(value, "cpu"))
        return copy_to(values, device)

    def agree(self, value: object) -> bool:
        """Whether every rank has this value. Rounding can make an experiment's verdict differ."""
        return all(other == value for other in self.gather(value))

    def average(self, tensors: Sequence[torch.Tensor]) -> None:
        """Replace each tensor by its mean over the ranks, as DDP does with gradients."""
        if self.size == 1 or not tensors:
            return
        flat = torch.cat([tensor.flatten() for tensor in tensors]).div_(self.size)
        dist.all_reduce(flat)
        for tensor, mean in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
            tensor.copy_(mean.view_as(tensor))

    def share(self, rows: int) -> range:
        """Return this rank's part of ``range(rows)``. The parts follow each other in rank order."""
        size, extra = divmod(rows, self.size)
        start = self.rank * size + min(self.rank, extra)
        if self.rank < extra:  # The first ranks take one of the extra rows each.
            size += 1
        return range(start, start + size)
