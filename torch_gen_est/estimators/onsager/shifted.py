"""The model's predictions with and without a shift of the first layer's output."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.capture.first_layer import Head
from torch_gen_est.capture.probe import Probe
from torch_gen_est.capture.routine import Moment
from torch_gen_est.estimators.protocol import Predictions


class ShiftedPredictor:
    """The first layer, which is most of the work on wide data, runs once for both predictions.

    So does the rest of the step, if it takes the two outputs stacked as one batch.
    """

    def __init__(self, head: Head, probe: Probe) -> None:
        self._head = head
        self._stacks = self._stacking_works(probe)

    @torch.no_grad()
    def __call__(self, batch: Callable[[], Any], shift: Tensor, moment: Moment) -> Predictions:
        """``batch()`` gives the rows afresh, as the step may edit them."""
        if self._stacks:
            with suppress(Exception):  # The step has changed. If it is broken, it fails again.
                return self._stacked(batch(), shift, moment)
            self._stacks = False
        return self._in_turn(batch, shift, moment)

    def _stacked(self, batch: Any, shift: Tensor, moment: Moment) -> Predictions:
        head = self._head
        with head.layer.register_forward_hook(lambda _, __, out: torch.cat([out + shift, out])):
            both, target = head.objective.predict(head.twin, batch, moment)
        shifted, plain = both.split_with_sizes([len(target)] * 2)
        return Predictions(shifted, plain, target)

    def _in_turn(self, batch: Callable[[], Any], shift: Tensor, moment: Moment) -> Predictions:
        head, outputs = self._head, []
        with head.layer.register_forward_hook(lambda _, __, out: outputs.append(out + shift)):
            plain, target = head.objective.predict(head.twin, batch(), moment)
        return Predictions(head.predict(batch(), outputs[0], moment)[0], plain, target)

    @torch.no_grad()
    def _stacking_works(self, probe: Probe) -> bool:
        weight = self._head.layer.weight
        shift = torch.randn(probe.rows, len(weight), generator=torch.Generator()).to(weight)
        # A step that reshapes by the batch's size, or updates a metric, raises what it likes.
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("error")
            stacked = self._stacked(probe.batch(), shift, probe.moment)
            pairs = zip(stacked, self._in_turn(probe.batch, shift, probe.moment), strict=True)
            return all(a.shape == b.shape and a.allclose(b, 1e-4, 1e-6) for a, b in pairs)
        return False
