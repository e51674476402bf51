"""Rule 3 of the contract: finding the step's prediction, its target and each row's loss.

A loss is accepted only by value: on several batches, its gradient at the prediction must be that of
the step, up to one constant factor.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.base.devices import is_close
from torch_gen_est.base.errors import UnsupportedSetupError, UsersCode, UsersCodeError, refusal
from torch_gen_est.base.nest import Path
from torch_gen_est.step.losses import (
    LossFunction,
    RowLoss,
    Scale,
    plain_losses,
    possible_scales,
    scale_for,
    torch_loss,
)
from torch_gen_est.step.profile import GIVEN_LOSS
from torch_gen_est.step.taps import LossCall, Output, Returned, Run, Tap, widened
from torch_gen_est.step.trials import Trials

_LAST_OUTPUTS = 6  # Only the outputs of the last few layers to return may be the prediction.
_MOST_TRIALS = 12  # A mask or a weight may touch few rows, so more batches are tried for one.
_TOLERANCE = 1e-3
_LOSS = UsersCode("the loss", "have loss= take (prediction, target), and give one value per row")


class Recognised(NamedTuple):
    """The fields of a ``Profile`` that have the same names."""

    tap: Tap | None = None
    loss: RowLoss | None = None
    scale: Scale = "value"
    exact: bool = False
    averaged: bool = True


class _Sighting(NamedTuple):
    """What one batch showed at a tap. ``slope`` is the step's gradient at the prediction."""

    prediction: Tensor
    target: Tensor
    slope: Tensor | None
    options: dict[str, object]


def recognise(trials: Trials, given: LossFunction | None, target: Path | None) -> Recognised:
    """Find what the step compares, and by which loss.

    Args:
        given: The user's ``loss=``, which then takes the place of the step's own.
        target: Where ``target=`` points in the batch.
    """
    return _Search(trials, given, target).result()


class _Search:
    def __init__(self, trials: Trials, given: LossFunction | None, target: Path | None) -> None:
        self._trials, self._given, self._target = trials, given, target
        self._batches: dict[int, dict[Tap, _Sighting]] = {}

    def result(self) -> Recognised:
        sightings = self._sightings(0)
        found = self._from_calls() or self._from_outputs() or Recognised()
        returned = sightings.get(Returned())
        if returned and not (found.tap and _is_same_pair(returned, sightings[found.tap])):
            found = self._with_plain_loss(Returned()) or self._without_loss(Returned())
        if self._given is None or found.tap is None:
            return found
        ignored = found.loss.ignored if found.loss else None
        loss = RowLoss(GIVEN_LOSS, self._given, found.scale, ignored=ignored)
        with _LOSS:
            loss(*sightings[found.tap][:2])
        return self._confirmed(found.tap, loss) or found._replace(loss=loss, exact=False)

    def _from_calls(self) -> Recognised | None:
        """Take the operands of a torch loss, if all calls that train share one prediction."""
        calls = {tap: seen for tap, seen in self._sightings(0).items() if isinstance(tap, LossCall)}
        if self._target is not None:
            wanted = self._trials.run(self._trials.ids(0), [self._trials.runner.model]).fields
            calls = {
                tap: seen
                for tap, seen in calls.items()
                if seen.target.flatten().equal(wanted[self._target].flatten().to(seen.target))
            }
        if not calls:
            return None
        first = next(iter(calls.values()))
        if not all(is_close(seen.prediction, first.prediction) for seen in calls.values()):
            return Recognised()
        for tap, seen in calls.items():
            if found := self._confirmed(tap, torch_loss(tap.function, **seen.options)):
                return found
        # A masked entry has no gradient. Its target is made up, and must not reach a metric.
        is_masked = any(_has_gaps(self._sightings(n).get(tap)) for n in range(self._many()))
        if is_masked or not all(_is_same_pair(seen, first) for seen in calls.values()):
            return None
        return Recognised(tap, scale=torch_loss(tap.function).scale)

    def _from_outputs(self) -> Recognised | None:
        """Take a layer's output and a field of the batch, if a plain loss of them trains it."""
        for tap in self._sightings(0):
            if isinstance(tap, Output) and (found := self._with_plain_loss(tap)):
                return found
        for tap, seen in self._sightings(0).items():
            if isinstance(tap, Output) and _fits_only_the_mean(seen):
                raise _broadcast("the loss")
        return None

    def _with_plain_loss(self, tap: Tap) -> Recognised | None:
        seen = self._sightings(0)[tap]
        # A constant slope tells nothing: many losses have one if the prediction is far off.
        if seen.slope is None or is_close(seen.slope, seen.slope.mean().expand_as(seen.slope)):
            return None
        plain = plain_losses(seen.prediction, seen.target)
        for loss in plain:
            if found := self._confirmed(tap, loss):
                return found
        # Integers that are no labels for this prediction would crash a loss's kernel on a GPU.
        if self._given is None or not (plain or seen.target.is_floating_point()):
            return None
        found = self._confirmed(tap, RowLoss(GIVEN_LOSS, self._given))
        if found and found.loss:
            scale = scale_for(seen.prediction, seen.target, self._given)
            return found._replace(loss=replace(found.loss, scale=scale), scale=scale)
        return None

    def _without_loss(self, tap: Tap) -> Recognised:
        seen = self._sightings(0)[tap]
        with _LOSS:
            return Recognised(tap, scale=scale_for(seen.prediction, seen.target, self._given))

    def _confirmed(self, tap: Tap, loss: RowLoss) -> Recognised | None:
        """Accept a loss if the step trains on its mean over rows, or on its sum, in every trial."""
        is_reduced = self._sightings(0)[tap].options.get("reduction") in ("mean", "sum")
        means, sums = [], []
        for number in range(3 if is_reduced else self._many()):
            seen = self._sightings(number).get(tap)
            factor = seen and _factor(loss, seen)
            if seen is None or seen.slope is None or factor is None:
                return None
            shares = loss.shares(seen.target)
            like = seen.slope
            means.append(factor * float(len(seen.target) if shares is None else shares.sum()))
            sums.append(factor)
        for averaged, factors in (True, means), (False, sums):
            known = [factor for factor in factors if factor > 0]
            # The ends are compared in the slope's own dtype, so that its rounding is allowed for.
            if known and is_close(like.new_tensor(max(known) / min(known)), like.new_ones(())):
                return Recognised(tap, loss, loss.scale, True, averaged)
        return None

    def _many(self) -> int:
        return max(3, min(_MOST_TRIALS, self._trials.count))

    def _sightings(self, number: int) -> dict[Tap, _Sighting]:
        """Run a trial, once, and return what each possible tap showed. The second has half size."""
        if number not in self._batches:
            trials = self._trials
            ids = trials.ids(number, None if number != 1 or trials.is_fixed else trials.size // 2)
            batch = trials.batch(ids)
            with trials.lent():
                run = Run(trials.runner, batch, trials.runner.layers)
                self._batches[number] = self._read(run, len(ids))
        return self._batches[number]

    def _read(self, run: Run, rows: int) -> dict[Tap, _Sighting]:
        taps: list[tuple[Tap, Tensor | None]] = [(Returned(), None)]
        for call, (first, second, _) in run.calls.items():
            if _slope(run.loss, run.results.get(call)) is not None:  # Others are only for the log.
                if _broadcasts(call, first, second):
                    raise _broadcast(call.function.__name__)
                swapped = second.requires_grad > first.requires_grad
                taps.append((call._replace(swapped=swapped), None))
        outputs = run.intact_outputs().items()
        latest = {
            id(output): (tap, output) for tap, output in outputs if output.shape[:1] == (rows,)
        }
        fields = list(run.fields) if self._target is None else [self._target]
        for place, tensor in reversed(list(latest.values())[-_LAST_OUTPUTS:]):
            taps += [(place._replace(target=path), tensor) for path in reversed(fields)]
        sightings, slopes = {}, {}
        for tap, output in taps:
            found = run.at(tap)
            if found and found.prediction.shape[:1] == found.target.shape[:1] == (rows,):
                source = found.prediction if output is None else output
                if id(source) not in slopes:
                    slopes[id(source)] = _slope(run.loss, source)
                prediction, target = widened(found.prediction.detach()), found.target.detach()
                sightings[tap] = _Sighting(prediction, target, slopes[id(source)], found.options)
        return sightings


def _slope(loss: Tensor | None, tensor: Tensor | None) -> Tensor | None:
    """Return the gradient of the step's loss at a tensor, or None if there is none."""
    if loss is None or tensor is None or not (loss.requires_grad and tensor.requires_grad):
        return None
    try:
        [slope] = torch.autograd.grad(loss.sum(), tensor, retain_graph=True, allow_unused=True)
    except RuntimeError:  # Reentrant checkpointing allows no such question.
        return None
    return slope


def _factor(loss: RowLoss, seen: _Sighting) -> float | None:
    """Return the step's gradient over that of the rows' summed loss, or None if no factor fits."""
    is_plain = not seen.options and loss.name != GIVEN_LOSS
    if seen.slope is None or (is_plain and loss.scale not in possible_scales(*seen[:2])):
        return None
    leaf = seen.prediction.clone().requires_grad_()
    try:
        with _LOSS, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Most operands that are tried are the wrong ones.
            [ours] = torch.autograd.grad(loss(leaf, seen.target).sum(), leaf)
    except UsersCodeError:
        return None
    if not ours.any():
        return None if seen.slope.any() else 0.0
    slope = seen.slope.reshape(ours.shape)
    factor = float((slope * ours).sum() / ours.square().sum())
    return factor if factor > 0 and is_close(slope, factor * ours, _TOLERANCE) else None


def _has_gaps(seen: _Sighting | None) -> bool:
    return seen is None or seen.slope is None or bool((seen.slope == 0).any())


def _is_same_pair(first: _Sighting, second: _Sighting) -> bool:
    pairs = zip(first[:2], second[:2], strict=True)
    return all(is_close(a.flatten().double(), b.flatten().double()) for a, b in pairs)


def _broadcasts(call: LossCall, first: Tensor, second: Tensor) -> bool:
    """Whether a torch loss compares every row's prediction with every row's target."""
    is_paired = torch_loss(call.function).scale == "value" and first.numel() == second.numel()
    return is_paired and torch.broadcast_shapes(first.shape, second.shape).numel() > first.numel()


def _fits_only_the_mean(seen: _Sighting) -> bool:
    """Whether the step has the gradient of a squared error that broadcasts."""
    target = seen.target
    if not (target.is_floating_point() and target.numel() == len(target) and target.std() > 0):
        return False
    return bool(_factor(torch_loss(F.mse_loss), seen._replace(target=target * 0 + target.mean())))


def _broadcast(culprit: str) -> UnsupportedSetupError:
    return refusal(
        f"{culprit} broadcasts a column of shape (m, 1) against a vector of shape (m,), and so "
        "compares every prediction with every target",
        "give both the same shape, as this is a bug in training",
    )
