"""The correction by the recursion in strides, which finds the rows' reaction every few steps."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.algorithms.derivatives import Curvature
from torch_gen_est.base.devices import select, send
from torch_gen_est.onsager.correction import Observation
from torch_gen_est.onsager.recursion_correction import RecursionCorrection
from torch_gen_est.step.lending import Context

# A stride's time, multiplied by the stiffness, stays below this. From 2 on it would be unstable.
_LARGEST_STEP = 1.5
# A stride holds at most this share of the time so far, as the reaction changes fastest early on.
_LONGEST_SHARE = 0.07


class CurvatureReading(NamedTuple):
    """The curvature of the r tracked rows, as it was last taken.

    Attributes:
        curvature: (r, q, q) their L, without their weights in the loss.
        mean_norm: The mean size of those matrices.
        stiffness: About the largest curvature of the rows' mean loss in the first layer's weights.
        expires: The number of steps after which the curvature is taken again.
    """

    curvature: Tensor
    mean_norm: float
    stiffness: float
    expires: int


@dataclass
class _Progress:
    """How far the strides have come.

    A step's *time* is how far it moves a weight in which every row's loss has a gradient of 1,
    counting what momentum will carry on.

    Attributes:
        strides: How many strides have begun.
        time: The time of all steps.
        stride_time: The time of the last stride's steps.
    """

    strides: int = 0
    time: float = 0.0
    stride_time: float = 0.0


class StridedCorrection(RecursionCorrection):
    """Feeds the steps to the recursion in strides, and takes the tracked rows' curvature itself.

    Which rows a stride will train on is not known when it begins. The tracked rows are only a
    sample of how rows react, so each acts with its mean weight in the steps since the last stride
    began. For a stride of one step, that is its true weight.

    The steps that it catches up on bring their own curvature, and are followed one by one.

    Attributes:
        reading: The curvature in use, or None before the first stride.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.reading: CurvatureReading | None = None
        self._progress = _Progress()
        # These are each row's summed weights in the loss, on the CPU: since the last stride began,
        # and in the strides before it that the curvature has served.
        self._recent_weights = torch.zeros(0, dtype=torch.float64)
        self._earlier_weights = self._recent_weights.clone()

    @property
    def curvature_kinds(self) -> Sequence[Curvature]:
        return ()

    def catch_up(self, observations: Sequence[Observation], context: Context) -> None:
        super().catch_up(observations, context)
        self._progress.strides += len(observations)
        self._progress.time += sum(map(_time, observations))

    def add(self, observation: Observation, context: Context) -> None:
        recursion, progress = self._recursion, self._progress
        rule, ids, pre_gradient, weights, *_ = observation
        self._make_room(recursion.slots, context)
        self._recent_weights.index_add_(0, ids, weights.double())

        time = _time(observation)
        progress.time += time
        progress.stride_time += time
        # Once the rate has risen, the run is as young as if all its steps had been like this one.
        age = min(recursion.steps, round(progress.time / time)) if time else recursion.steps
        life = _curvature_life(age, rule.momentum)
        if self.reading and self.reading.expires > recursion.steps + life:
            self.reading = self.reading._replace(expires=recursion.steps + life)
        if self._stride_goes_on(life):
            recursion.coast(rule, ids, pre_gradient)
        else:
            self._begin_stride(rule.momentum, life, context)
            recursion.advance(rule, ids, pre_gradient)
            progress.strides += 1
            progress.stride_time = time

        assert self.reading is not None
        self._stiffness.add_rows(len(ids), rule.lr * _total(weights) * self.reading.mean_norm)

    def state_dict(self) -> dict[str, Any]:
        strides = {
            "progress": asdict(self._progress),
            "reading": None if self.reading is None else list(self.reading),
            "weights": [self._recent_weights.clone(), self._earlier_weights.clone()],
        }
        return {**super().state_dict(), "strides": strides}

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        super().load_state_dict(state, same_optimizer)
        strides = state.get("strides")
        if strides is None:  # Every step of the saved run was a stride of its own.
            time = sum(block.units for block in self._recursion.blocks)
            self._progress = _Progress(strides=self._recursion.steps, time=time)
            return
        self._progress = _Progress(**strides["progress"])
        self._recent_weights, self._earlier_weights = (
            weights.cpu().clone() for weights in strides["weights"]
        )
        if strides["reading"] is not None:
            curvature, *numbers = strides["reading"]
            self.reading = CurvatureReading(curvature.to(self._recursion.pull, copy=True), *numbers)

    def _stride_goes_on(self, life: int) -> bool:
        """Whether the last stride is still short and stable, with the new step's time counted."""
        reading, progress = self.reading, self._progress
        if reading is None or self._recursion.blocks[-1].steps >= life:
            return False
        is_short = progress.stride_time <= _LONGEST_SHARE * progress.time
        return is_short and progress.stride_time * reading.stiffness <= _LARGEST_STEP

    def _begin_stride(self, momentum: float, life: int, context: Context) -> None:
        """Give the recursion room for one more block, and the tracked rows' weighted curvature."""
        recursion, tracked = self._recursion, self._tracked.ids
        slots = max(recursion.slots, self._sizes.slots_for(self._progress.strides, momentum))
        self._make_room(slots, context)
        scales = select(self._scales(), tracked)
        self._earlier_weights += self._recent_weights

        reading = self.reading
        steps = 1 if reading is None else recursion.blocks[-1].steps
        is_stale = reading is None or recursion.steps >= reading.expires
        if reading is None or is_stale or len(reading.curvature) < len(tracked):
            reading = self.reading = self._read(scales, life, context)
            self._earlier_weights.zero_()
            self._last_curvature = reading.curvature

        weights = (self._recent_weights[tracked] / steps).to(scales.dtype)
        self._recent_weights.zero_()
        places = weights.nonzero()[:, 0]
        curvature = reading.curvature * send(weights, scales.device)[:, None, None]
        recursion.set_curvature(places, select(curvature, places), scales)

    def _read(self, scales: Tensor, life: int, context: Context) -> CurvatureReading:
        """Take the curvature of the tracked rows, whose scales c are given, and size it up."""
        kind = self._settings.curvature
        curvature = self._first.derivatives(self._tracked.ids, [kind], context)[1][kind]
        norms = torch.linalg.vector_norm(curvature, dim=(1, 2))
        norms, scaled_norms = torch.stack([norms, norms * scales]).cpu()

        # The largest eigenvalue of a sample covariance is about (sqrt(a) + sqrt(b))^2. Here a is
        # the curvature along the features' strongest direction, and b that along one row.
        shares = self._earlier_weights[self._tracked.ids] / (_total(self._earlier_weights) or 1.0)
        shared = max(self._settings.spectrum.levels) * float(scaled_norms.mean())
        own = self._settings.mean_length * float((scaled_norms * shares).max())
        stiffness = (math.sqrt(shared) + math.sqrt(own)) ** 2

        expires = self._recursion.steps + life
        return CurvatureReading(curvature, float(norms.mean()), stiffness, expires)

    def _make_room(self, slots: int, context: Context) -> None:
        super()._make_room(slots, context)
        if more := len(self._rows) - len(self._recent_weights):
            self._recent_weights = F.pad(self._recent_weights, (0, more))
            self._earlier_weights = F.pad(self._earlier_weights, (0, more))


def _curvature_life(steps: int, momentum: float) -> int:
    """Return for how many steps a curvature serves.

    It changes fastest at the start, and under momentum, which makes the residuals swing.
    """
    return min(32, 1 + steps // (24 if momentum else 6))


def _time(observation: Observation) -> float:
    """Return a step's time; see :class:`_Progress`."""
    return observation.rule.steady_rate * _total(observation.weights)


def _total(weights: Tensor) -> float:
    """Return the sum of weights that are on the CPU."""
    return weights.sum().item()
