"""Noticing changes to the user's weights that were not the optimizer's doing."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_gen_est.base import limits
from torch_gen_est.base.devices import CPU, to_host
from torch_gen_est.tape import Blending
from torch_gen_est.watch.blends import BlendFinder
from torch_gen_est.watch.live import LiveRun
from torch_gen_est.watch.samples import samples

_NO_NORMS = torch.zeros(0, device=CPU)


class WeightChanges(NamedTuple):
    """What happened to the weights between two steps.

    Attributes:
        blending: The changes that can be repeated on a copy, if there are any.
        unexplained: Whether there were others.
    """

    blending: Blending | None
    unexplained: bool


class WeightWatch:
    """Compares a sample of the weights with the one taken at the last :meth:`mark`.

    It watches the model's parameters and buffers, followed by those of its running average. A
    change that misses the sample, such as pruning one column, shows in the tensor's norm.
    """

    def __init__(self, live: LiveRun) -> None:
        self._live = live
        self._has_buffers = bool(list(live.model.buffers()))
        self._average = live.averaged_tensors()
        self._model_tensors = len(live.tensors())
        self._finder = BlendFinder(len(live.parameters), self._model_tensors, len(self._average))
        self._addresses: list[int] | None = None  # Of the tensors that ``_views`` look into.
        self._views: list[Tensor] = []
        self._arrays: list[np.ndarray] | None = None
        self._whole: dict[int, Tensor] = {}  # The tensors whose norms are taken, by position.
        self.mark()

    def mark(self) -> None:
        """Take the weights as they now stand for the ones to compare with."""
        self._marked, self._norms = self._read()

    @property
    def parameters(self) -> Tensor:
        """The :func:`fingerprint` of the parameters when they were last marked."""
        count = len(self._live.parameters)
        return self._marked[: sum(map(len, self._views[:count]))].nan_to_num()

    @property
    def average(self) -> Tensor:
        """The fingerprint of the running average at that time. It is empty if there is none."""
        return self._marked[sum(map(len, self._views[: self._model_tensors])) :].nan_to_num()

    def expect(self, parameters: Tensor, average: Tensor | None = None) -> None:
        """Compare with the fingerprints that a saved run left, to see what has changed since."""
        if average is not None and 0 < len(average) == len(self.average):
            self._marked[-len(average) :] = average.to(self._marked)
        now = self.parameters.cpu()
        # Lightning loads a checkpoint before it casts the model to double precision. The rounding
        # that comes of that is no change.
        if len(parameters) == len(now) and not now.equal(parameters.cpu().float().to(now)):
            self._marked[: len(parameters)] = parameters.to(self._marked)

    def changes(self) -> WeightChanges | None:
        """What has happened since the last mark, or None if nothing has. This marks anew."""
        before, norms_before = self._marked, self._norms
        self.mark()
        now, norms = self._marked, self._norms
        if before.shape != now.shape:
            return WeightChanges(None, unexplained=True)
        if norms_before.shape != norms.shape:  # A large weight has been frozen or thawed.
            norms_before = norms
        if not now.is_cpu:
            before, now, norms_before, norms = to_host([before, now, norms_before, norms])
        if before.equal(now) and norms_before.equal(norms):
            return None
        cuts = list(accumulate(map(len, self._views)))[:-1]
        old, new = (np.split(part.nan_to_num().double().numpy(), cuts) for part in (before, now))
        tensors = self._live.tensors() + self._average
        blends, unexplained = self._finder.explain(tensors, old, new)
        blended = {blend.target for blend in blends}
        if self._with_other_norm(norms_before, norms) - blended:
            unexplained = True
        if not blends:
            return WeightChanges(None, unexplained) if unexplained else None
        in_model = [blend.target < self._model_tensors for blend in blends]
        return WeightChanges(Blending(blends, any(in_model), not all(in_model)), unexplained)

    def _with_other_norm(self, before: Tensor, now: Tensor) -> set[int]:
        """The positions of the tensors whose norm has changed by more than rounding."""
        changed = set()
        norms = zip(self._whole.items(), before.tolist(), now.tolist(), strict=True)
        for (index, tensor), old, new in norms:
            if abs(new - old) > limits.WEIGHT_NORM_ROUNDING * torch.finfo(tensor.dtype).eps * old:
                changed.add(index)
        return changed

    def _read(self) -> tuple[Tensor, Tensor]:
        """Read the sample and the norms, through views that are kept until a tensor moves."""
        live = self._live
        own = live.tensors() if self._has_buffers else live.parameters
        tensors = [*own, *self._average]
        addresses = [*map(Tensor.data_ptr, tensors)]
        if addresses != self._addresses:
            self._views = samples(tensors)
            # The sample of a tensor that is not contiguous is a copy, which would go stale.
            self._addresses = addresses if all(map(Tensor.is_contiguous, tensors)) else None
            kinds = {(view.device, view.dtype) for view in self._views}
            use_numpy = kinds == {(CPU, torch.float32)}  # It joins small arrays faster.
            self._arrays = [view.numpy() for view in self._views] if use_numpy else None
            pairs = enumerate(zip(tensors, self._views, strict=True))
            self._whole = {
                i: tensor.detach() for i, (tensor, view) in pairs if _needs_norm(tensor, view)
            }
        if self._arrays:
            sample = torch.from_numpy(np.concatenate(self._arrays))
        else:
            sample = torch.cat([view.to(live.runner.device) for view in self._views])
        norms = [vector_norm(tensor).to(sample) for tensor in self._whole.values()]
        return sample, torch.stack(norms) if norms else _NO_NORMS


def _needs_norm(tensor: Tensor, sample: Tensor) -> bool:
    """Whether the sample leaves entries out, and reading them all costs little beside the step."""
    is_affordable = tensor.requires_grad or tensor.numel() <= limits.LARGEST_WATCHED_CONSTANT
    return tensor.is_floating_point() and len(sample) < tensor.numel() and is_affordable
