"""Training all lanes at once, by replaying a trace of the user's step. This is the fast path.

A trace repeats what the step did once. Nothing here knows whether the step would still do that:
the shadow tells, in ``lanes.py``.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import private
from torch_gen_est.base.devices import is_close
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.folds.joint import ELEMENTWISE, JointOptimizer, State
from torch_gen_est.folds.lane import Lane
from torch_gen_est.rows.known import Rows
from torch_gen_est.step.record import Step
from torch_gen_est.step.runner import Runner, loss_of
from torch_gen_est.step.weights import Weights
from torch_gen_est.tracing.lanes import LaneFunction, Recording
from torch_gen_est.tracing.program import Program
from torch_gen_est.tracing.trace import UntraceableError, trace

_MOST_PROGRAMS = 8  # There is one for each shape of batch.
_SAME_GRADIENTS = 1e-2


def obstacle(runner: Runner, rows: Rows, step: Step) -> str | None:
    """Say why the lanes cannot be stacked, as far as that shows without trying."""
    optimizer = type(runner.optimizers[0])
    reasons = {
        "the module optimizes manually": runner.manual,
        f"{optimizer.__name__} may look across numbers": optimizer not in ELEMENTWISE,
        "a gradient scaler is in use": step.loss_scale is not None,
        "the batches are not plain tensors of rows": rows.layout is None,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


class Saved(NamedTuple):
    """A copy of all that a stack's steps change."""

    weights: list[Tensor]
    optimizers: list[State]
    gradients: dict[int, Tensor]


class _Traced(NamedTuple):
    """A program that returns the gradients of the parameters at ``positions``."""

    program: Program
    positions: list[int]


class Stack:
    """Takes the lanes' optimizer state and gradients over, until :meth:`hand_back`.

    Args:
        block: How many lanes in a row share their settings.
        stacked: The lanes' values of each tensor that has moved, by position.

    Attributes:
        stepped_on: The stacked gradients of the last update, by position.
    """

    def __init__(
        self,
        lanes: Sequence[Lane],
        block: int,
        stacked: dict[int, Tensor],
        runner: Runner,
        weights: Weights,
        rows: Rows,
        ranks: Ranks,
    ) -> None:
        self._lanes, self._stacked, self._tensors = lanes, dict(stacked), list(stacked.values())
        self._runner, self._weights, self._rows, self._ranks = runner, weights, rows, ranks
        self._block, self._last_fold = block, lanes[block - 1]
        trained = {
            runner.parameters[i]: own for i, own in stacked.items() if i < len(runner.parameters)
        }
        self._slices = [slice(start, start + block) for start in range(0, len(lanes), block)]
        self._optimizers = [
            JointOptimizer(lanes[part], {p: own[part] for p, own in trained.items()})
            for part in self._slices
        ]
        self._gradients = {
            position: torch.stack([lane.gradients.get(position, 0 * like) for lane in lanes])
            for position, like in lanes[0].gradients.items()
        }
        self.stepped_on: dict[int, Tensor] = {}
        self._programs: dict[Any, _Traced] = {}

    def take(self, step: Step, fields: list[Tensor]) -> None:
        """Take one step. Each of the batch's fields has the lanes as its first dimension."""
        key = (step.divisor, step.backward, *step.context.trainable, *(f.shape for f in fields))
        traced = self._programs.get(key) or self._record_backward(key, step, fields)
        if traced.program.random:
            step.context.random.restore_torch()
        found = traced.program.run(self._tensors + fields)
        self._ranks.average(found)
        gradients = dict(zip(traced.positions, found, strict=True))
        if not step.opens:
            for position, earlier in self._gradients.items():
                gradients[position] = earlier + gradients.get(position, 0)
        self._gradients = {} if step.closes else gradients
        if step.closes:
            self._update(step, self._edited(step, gradients))

    def forget_traces(self) -> None:
        self._programs.clear()

    def follow_user(self) -> None:
        """Give the shadow the state of the user's optimizer."""
        self._optimizers[0].follow(self._runner.optimizers[0])

    def save(self) -> Saved:
        weights = [tensor.clone() for tensor in self._tensors]
        return Saved(weights, [one.save() for one in self._optimizers], self._gradients)

    def restore(self, saved: Saved) -> None:
        """Go back to a saved state, which cannot be used again."""
        private.copy_all(self._tensors, saved.weights)
        for optimizer, state in zip(self._optimizers, saved.optimizers, strict=True):
            optimizer.restore(state)
        self._gradients = saved.gradients

    def hand_back(self) -> None:
        """Give each lane its own optimizer state and gradients, as views of the stacked ones."""
        for optimizer in self._optimizers:
            optimizer.hand_back()
        for place, lane in enumerate(self._lanes):
            lane.gradients = {position: own[place] for position, own in self._gradients.items()}

    def _update(self, step: Step, gradients: dict[int, Tensor]) -> None:
        parameters: Sequence[Tensor] = self._runner.parameters
        for optimizer, part in zip(self._optimizers, self._slices, strict=True):
            own = {parameters[position]: gradient[part] for position, gradient in gradients.items()}
            optimizer.step(step.settings[0], own)
        self.stepped_on = gradients

    def _edited(self, step: Step, gradients: dict[int, Tensor]) -> dict[int, Tensor]:
        """Return the gradients after the hooks that come before the update, such as clipping."""
        if not self._runner.edits_gradients:
            return gradients
        key, given = ("edit", *gradients), list(gradients.values())

        def edit(own: list[Tensor]) -> None:
            for position, gradient in zip(gradients, own, strict=True):
                self._runner.parameters[position].grad = gradient
            self._runner.edit_gradients(self._last_fold.optimizers[0])

        traced = self._programs.get(key) or self._record(key, step, given, edit)
        return dict(zip(traced.positions, traced.program.run(self._tensors + given), strict=True))

    def _record_backward(self, key: Any, step: Step, fields: list[Tensor]) -> _Traced:
        runner, layout = self._runner, self._rows.layout
        assert layout is not None

        def backward(own: list[Tensor]) -> None:
            loss = loss_of(runner.step(layout.join(own)))
            runner.zero_grad(self._last_fold.optimizers[0])
            if loss is not None and loss.requires_grad and step.backward:
                runner.backward(loss if step.divisor == 1 else loss / step.divisor)

        return self._record(key, step, fields, backward)

    def _record(
        self, key: Any, step: Step, given: list[Tensor], run: Callable[[list[Tensor]], None]
    ) -> _Traced:
        """Record ``run`` on the last fold's lane, and make it a program for all lanes.

        If the step reads values into Python, the trace holds them fixed. It is recorded on a fold
        so that such values are wrong for the shadow, which then fails its check.
        """
        if len(self._programs) >= _MOST_PROGRAMS:
            raise UntraceableError("the batches come in many shapes")
        runner, weights = self._runner, self._weights
        values = weights.copy_of(self._last_fold.values)
        own = [tensor[self._block - 1].clone() for tensor in given]
        step.context.random.restore()
        with torch.enable_grad(), private.eagerly(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The user's own run has given them all.
            recording = Recording([values[position] for position in self._stacked] + own)
            with runner.lend(values, step.context, frozen=weights.frozen), recording:
                run(own)
                runner.keep(values)
                gradients = {
                    i: p.grad for i, p in enumerate(runner.parameters) if p.grad is not None
                }
            if step.context.random.others_have_moved():
                raise UntraceableError("the step draws from another generator than torch's own")
            function = recording.function(list(gradients.values()), len(self._tensors))
            program = self._for_all_lanes(function, step, given, list(gradients.values()))
        self._programs[key] = _Traced(program, list(gradients))
        return self._programs[key]

    def _for_all_lanes(
        self, function: LaneFunction, step: Step, given: list[Tensor], expected: list[Tensor]
    ) -> Program:
        """Trace the function: under ``vmap``, if that gives the last fold what is ``expected``."""
        found: list[Tensor] = []

        def attempt(run: Callable[[Sequence[Tensor]], list[Tensor]]) -> Program:
            inputs = self._tensors + given
            for position in function.writes:
                inputs[position] = inputs[position].clone()
            step.context.random.restore_torch()

            def keep(inputs: Sequence[Tensor]) -> list[Tensor]:
                found[:] = run(inputs)
                return found

            return trace(keep, inputs)

        # On the CPU, a convolution for several lanes takes longer than one for each.
        if expected and not ("convolution" in function.operations and given[0].is_cpu):
            # Not every kernel runs under vmap.
            with suppress(RuntimeError, UntraceableError), private.quiet_vmap():
                program = attempt(function.vectorised)
                last = torch.cat([gradient[self._block - 1].flatten() for gradient in found])
                if is_close(last, torch.cat([g.flatten() for g in expected]), _SAME_GRADIENTS):
                    return program
        return attempt(function.without_vmap)
