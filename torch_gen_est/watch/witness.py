"""Comparing a trace of the step with the user's own step, by value, at every batch.

A trace freezes all that the step's Python read: a counter, a global variable, a branch. We do not
guess what that was. The user's own step runs anyway, and shows whether the trace is still true.
"""

from contextlib import ExitStack, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.randomness import RandomState, TorchState
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.batches import Layout
from torch_gen_est.tape import StepContext, TraceCheck
from torch_gen_est.tracing.fidelity import same_computation
from torch_gen_est.tracing.functional import Functional
from torch_gen_est.tracing.program import Program
from torch_gen_est.tracing.trace import UntraceableError
from torch_gen_est.watch.live import LiveRun


class _Example(NamedTuple):
    """A trace, and a batch on which it can be tried again."""

    program: Program
    fields: list[Tensor]
    loss_weight: float


class Witness:
    """Replays a trace on the user's weights, batch and random state, just before the user's step.

    If the step then gives the same gradients and buffers, the copies may go on with their traces,
    which were recorded from the same Python. If not, the step has changed: the copies run its
    Python for this batch, and everything is recorded anew at the next.
    """

    def __init__(self, live: LiveRun, layout: Layout, distributed: bool) -> None:
        self._live, self._layout, self._device = live, layout, live.runner.device
        self._has_buffers = len(live.tensors()) > len(live.parameters)
        self._programs: dict[tuple[int, float], Program] = {}  # By batch size and loss weight.
        self._example: _Example | None = None
        self._version = self._batches = 0
        self._obstacle: str | None = None
        self._expected: list[Tensor | None] | None = None  # The gradients, and then the buffers.
        self._gradients: list[Tensor | None] = []
        self._is_new = False  # Whether the trace was recorded for the current batch.
        # A hook on each parameter sees this batch's own gradient, before it is accumulated,
        # averaged or clipped. Reading ``.grad`` is cheaper, and serves until it first differs.
        self._uses_hooks = distributed or live.runner.edits_gradients

    @cached_property
    def _model(self) -> ModelCopy:
        return ModelCopy(self._live.model, self._live.runner)

    @cached_property
    def _functional(self) -> Functional:
        return Functional.of_training(self._model, self._layout)

    def before_step(self, batch: Any, context: StepContext, hooks: ExitStack) -> None:
        """Work out what the user's step should give. Our hooks stay until ``hooks`` closes."""
        self._expected = None
        self._batches += 1
        try:
            with torch.no_grad():
                self._expected = self._replay(batch, context)
        except UntraceableError as error:
            self._obstacle = str(error)
        except Exception:  # The copies run the step's Python, which shows whose fault this is.
            self._is_new = True
        self._uses_hooks |= context.loss_weight != 1
        if self._expected is None or not self._uses_hooks:
            return
        self._gradients = [None] * len(context.trainable)
        for index, parameter in enumerate(self._live.parameters):
            if parameter.requires_grad:
                hook = parameter.register_hook(partial(self._gradients.__setitem__, index))
                hooks.callback(hook.remove)

    def after_step(self) -> TraceCheck:
        """Compare the user's step with the trace."""
        expected, real = self._expected, self._gradients
        self._expected, self._gradients = None, []
        if not self._uses_hooks:
            real = [parameter.grad for parameter in self._live.parameters]
        if self._has_buffers:
            real += self._live.tensors()[len(self._live.parameters) :]
        passed = False
        with suppress(Exception):
            passed = expected is not None and same_computation(expected, real)
        if not passed:
            self._uses_hooks = True
            self._start_anew()
        return TraceCheck(self._version, passed, self._obstacle, self.holds_now)

    def holds_now(self, context: StepContext) -> bool:
        """Whether the step's Python, as it stands at this moment, still does what was traced."""
        if self._example is None:
            return False
        program, fields, loss_weight = self._example
        inputs = [*(tensor.detach() for tensor in self._model.tensors()), *fields]
        eager, traced = self._functional.scratch(inputs), self._functional.scratch(inputs)
        runner = self._live.runner
        with runner.isolated(), RandomState(self._device, runner.generators):
            expected = self._functional.evaluate(eager, context, loss_weight=loss_weight)
        with TorchState(self._device), torch.no_grad():
            found = program.run(traced)
        return same_computation(found[1:] + traced, expected[1:] + eager)

    def _replay(self, batch: Any, context: StepContext) -> list[Tensor | None]:
        weights = self._live.parameters
        buffers = self._live.tensors()[len(weights) :] if self._has_buffers else []
        contiguous = torch.contiguous_format
        # The step may change its buffers and its batch in place, so the trace gets copies.
        buffers = [*map(torch.clone, buffers)]
        fields = [field.clone(memory_format=contiguous) for field in self._layout.split(batch)]
        inputs, key = [*weights, *buffers, *fields], (len(fields[0]), context.loss_weight)
        self._is_new = key not in self._programs
        if self._is_new:
            self._record(key, inputs, fields, context)
        program = self._programs[key]
        if program.random:
            with TorchState(self._device):
                return program.run(inputs)[1:] + buffers
        return program.run(inputs)[1:] + buffers

    def _record(
        self,
        key: tuple[int, float],
        inputs: list[Tensor],
        fields: list[Tensor],
        context: StepContext,
    ) -> None:
        """Record a trace for a new batch size. It says nothing of the others, so try one again."""
        if self._example and not self.holds_now(context):
            self._start_anew()
        if len(self._programs) >= limits.MOST_TRACES:
            raise UntraceableError("its batches come in too many sizes")
        inputs = [tensor.detach() for tensor in inputs]
        with self._live.runner.isolated():
            program = self._functional.record(inputs, context, loss_weight=context.loss_weight)
        self._programs[key] = program
        if self._example is None:
            self._example = _Example(program, [*map(torch.clone, fields)], context.loss_weight)

    def _start_anew(self) -> None:
        """Drop the traces. If that happens too often for tracing to pay, give it up."""
        self._programs, self._example = {}, None
        self._version += 1
        affordable = limits.FREE_TRACE_CHANGES + self._batches / limits.CALLS_PER_TRACE
        if self._version > affordable and not self._obstacle:
            self._obstacle = "the step keeps changing"
            if self._is_new:
                self._obstacle = "no trace of the step gives your model's gradients twice running"
