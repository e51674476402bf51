"""Changes to the user's weights that were not the optimizer's doing, and how to repeat them."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.devices import CPU, to_host
from torch_gen_est.replica.model_copy import tensors_of
from torch_gen_est.replica.step import TrainingStep

_ROUNDING = 16  # In units of the last place.


class Blend(NamedTuple):
    """``tensors[target]`` moved ``amount`` of the way to ``tensors[source]``.

    With no source, it was set to ``amount``, which may be a tensor. The tensors are the model's,
    and then those of its running average.
    """

    target: int
    source: int | None
    amount: Any


def fingerprint(tensors: Iterable[Tensor]) -> Tensor:
    """A sample of some weights, to tell cheaply whether they were changed."""
    return torch.cat(_samples(tensors)).nan_to_num_()


def _samples(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [tensor.detach().reshape(-1)[:: (tensor.numel() // 64) | 1] for tensor in tensors]


@torch.no_grad()
def blend(tensors: Sequence[Tensor], blends: Iterable[Blend]) -> None:
    for target, source, amount in blends:
        if source is None:
            tensors[target][...] = amount
        elif amount == 1:
            tensors[target].copy_(tensors[source])
        else:
            tensors[target].lerp_(tensors[source], amount)


class WeightWatch:
    """Works out from a sample of the weights what happened to them since :meth:`mark`.

    Weight averaging, wherever its code is, shows as one tensor moving towards another.
    """

    def __init__(self, training: TrainingStep) -> None:
        self._training = training
        self._buffered = any(True for _ in training.model.buffers())
        average = training.averaged
        self._average = [] if average is None else tensors_of([*average.parameters()], [average])
        self._addresses: list[int] = []
        self._kept = False
        self._views: list[Tensor] = []
        self._sources: dict[int, int] = {}
        self.own = len(self._tensors()) - len(self._average)  # How many tensors are the model's.
        self.mark()

    def mark(self) -> None:
        self._marked = self._sample()

    @property
    def parameters(self) -> Tensor:
        """The :func:`fingerprint` of the parameters, when they were last marked."""
        count = len(self._training.parameters)
        return self._marked[: sum(map(len, self._views[:count]))].nan_to_num()

    @property
    def average(self) -> Tensor:
        """The like of the running average. Empty if there is none."""
        return self._marked[sum(map(len, self._views[: self.own])) :].nan_to_num()

    def expect(self, parameters: Tensor, average: Tensor | None = None) -> None:
        """Go on from a saved run, which left these fingerprints."""
        if average is not None and 0 < len(average) == len(self.average):
            self._marked[-len(average) :] = average.to(self._marked)
        now = self.parameters.cpu()
        # Lightning loads a checkpoint before it casts the model to double precision.
        if len(parameters) == len(now) and not now.equal(parameters.cpu().float().to(now)):
            self._marked[: len(parameters)] = parameters.to(self._marked)

    def changes(self) -> tuple[list[Blend], bool]:
        """The changes that can be repeated, and whether there were others. Marks anew."""
        before, now = self._marked, self._sample()
        self._marked = now
        if before.shape != now.shape:
            return [], True
        before, now = (before, now) if now.is_cpu else to_host([before, now])
        if before.equal(now):
            return [], False
        cuts = list(accumulate(map(len, self._views)))[:-1]
        old, new = (np.split(part.nan_to_num().double().numpy(), cuts) for part in (before, now))
        return self._explain(self._tensors(), old, new)

    def _explain(
        self, tensors: list[Tensor], old: list[np.ndarray], new: list[np.ndarray]
    ) -> tuple[list[Blend], bool]:
        blends, unexplained, share = [], False, None
        changed = [i for i in range(len(old)) if (old[i] != new[i]).any()]
        for index in sorted(changed, key=lambda i: -len(old[i])):  # The largest shows the share.
            tensor, start, end = tensors[index], old[index], new[index]
            unit = torch.finfo(tensor.dtype).eps if tensor.is_floating_point() else 0.0
            slack = _ROUNDING * unit * max(np.abs(start).max(), np.abs(end).max())
            found = None
            for source in self._candidates(index, tensors):
                way = new[source] - start
                if len(end) > 2 or share is None:
                    amount = float((end - start) @ way / max(way @ way, 1e-300))
                else:
                    amount = share
                # Two constant tensors, such as fresh statistics, are equal by no one's design.
                rounded = new[source].astype(np.float32) if unit > 1e-10 else new[source]
                if (rounded == end).all() and unit and (len(end) == 1 or end.std() > 0):
                    found = Blend(index, source, 1.0)
                elif (
                    unit
                    and 0 < amount < 1
                    and (len(end) > 2 or share is not None)
                    and np.abs(start + amount * way - end).max() <= slack
                ):
                    share = amount if share is None else share
                    found = Blend(index, source, _near(amount, share))
                if found:
                    self._sources[index] = source
                    break
            if found is None and (end == end[0]).all():
                found = Blend(index, None, float(end[0]))
            buffer = len(self._training.parameters) <= index < self.own
            if found is None and buffer and tensor.numel() <= limits.LARGEST_SETTINGS:
                found = Blend(index, None, tensor.detach().clone())
            if found:
                blends.append(found)
            else:
                unexplained |= bool(np.abs(end - start).max() > slack)
        return blends, unexplained

    def _candidates(self, index: int, tensors: list[Tensor]) -> list[int]:
        """Tensors of the same shape: the last source, then the average's counterpart, first."""
        half, like = len(self._average), tensors[index]
        first = [self._sources.get(index), (index + half) % (2 * half) if half else None]
        return [
            other
            for other in dict.fromkeys([*first, *range(len(tensors))])
            if other is not None
            and other != index
            and tensors[other].shape == like.shape
            and tensors[other].is_floating_point()
        ]

    def _tensors(self) -> list[Tensor]:
        training = self._training
        own = tensors_of(training.parameters, training.modules if self._buffered else ())
        return own + self._average

    def _sample(self) -> Tensor:
        """Through views that are kept while the tensors stay where they are."""
        tensors, device = self._tensors(), self._training.device
        addresses = [*map(Tensor.data_ptr, tensors)]
        if addresses != self._addresses or not self._kept:
            self._addresses, self._views = addresses, _samples(tensors)
            self._kept = all(map(Tensor.is_contiguous, tensors))
            alike = {(view.device, view.dtype) for view in self._views} == {(CPU, torch.float32)}
            self._arrays = [view.numpy() for view in self._views] if alike else None
        if self._arrays:
            return torch.from_numpy(np.concatenate(self._arrays))
        return torch.cat([view.to(device) for view in self._views])


def _near(amount: float, share: float) -> float:
    """One average has one decay, which the largest tensor shows best."""
    return share if abs(amount - share) < 0.1 * share else amount
