"""The copies run as one computation where that works, and fall back on the loop where not."""

from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_gen_est.base.blame import is_out_of_memory, is_user_error
from torch_gen_est.base.errors import UnsupportedSetupError
from torch_gen_est.base.interrupts import Uninterrupted
from torch_gen_est.base.randomness import reseed, reseed_torch
from torch_gen_est.folds.copies import DealtStep, Scored, despite_interrupt
from torch_gen_est.folds.looped import LoopedCopies
from torch_gen_est.folds.stacked.audit import StackAudit, is_audited
from torch_gen_est.folds.stacked.joint import ELEMENTWISE
from torch_gen_est.folds.stacked.stack import Stack, StackedGradients
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.trained_copy import TrainedCopy
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext, Update
from torch_gen_est.tracing.functional import UnstackableError
from torch_gen_est.tracing.trace import Program

_MOST_WAITING = 64  # Steps. Each holds only row ids, so this just bounds the pause to catch up.


def obstacle(
    members: Sequence[TrainedCopy], rows: Rows, profile: StepProfile, context: StepContext
) -> str | None:
    """Why the copies cannot be stacked, as far as that shows without trying."""
    if not members:
        return "this rank has no copy"
    model, optimizer = members[0].model, type(members[0].optimizer)
    if model.runner.manual:
        return "the module optimizes manually"
    if optimizer not in ELEMENTWISE:
        return f"{optimizer.__name__} may look across numbers, or keep its own counts"
    if any(isinstance(module, nn.RNNBase) for module in model.modules):
        return "recurrent layers do not run under torch.vmap"
    if model.runner.backward_hook:
        return f"the module overrides {model.runner.backward_hook}"
    if profile.evaluation.written:
        return "the step writes to some weights"
    if context.loss_scale is not None:
        return "a gradient scaler is in use"
    if rows.layout is None:
        return "the batches are not plain tensors of rows"
    return None


class _Waiting(NamedTuple):
    """A step that is yet to be taken. With a ``program``, it will run none of the user's code."""

    step: DealtStep
    profile: StepProfile
    program: Program | None
    audited: bool


class StackedCopies:
    """Implements :class:`Copies` with ``vmap``. If that ever fails, the loop takes over for good.

    A step is replayed from a trace only if the tape says that a trace of the same version gave the
    user's own gradients on that step. It then waits until a result is wanted, because traced steps
    run twice as fast back to back. Any other step is taken at once, from the user's Python.

    Args:
        template: The copy whose code runs under ``vmap``, on the members' weights.
    """

    def __init__(self, members: dict[int, TrainedCopy], data: Intake, template: ModelCopy) -> None:
        self.members, self.mid_step = members, False
        self._data, self._template, self._runner = data, template, template.runner
        self._loop = LoopedCopies(members, data, template.runner, reason="")
        self._stack: Stack | None = None  # It is built at the first step, once weights are loaded.
        self._waiting = deque[_Waiting]()
        self._scores_stacked = self.uses_traces = True
        self._steps = 0

    @property
    def path(self) -> str:
        if self._loop.reason:
            return self._loop.path
        if self._stack and self._stack.training.obstacle:
            return f"stacked but not traced, because {self._stack.training.obstacle}"
        return "stacked, as one traced computation"

    def train(self, step: DealtStep, profile: StepProfile) -> None:
        audited = is_audited(self._steps)
        self._steps += 1
        program = None if audited else self._plan(step)
        self._waiting.append(_Waiting(step, profile, program, audited))
        if program is None or len(self._waiting) >= _MOST_WAITING:
            self.catch_up()

    def adopt_settings(self, update: Update) -> None:
        self.catch_up()
        if self._stack:
            self._stack.adopt_settings(update)
        self._loop.adopt_settings(update)

    def repeat_update(self, update: Update) -> None:
        self.catch_up()
        self._unstack()
        self._loop.repeat_update(update)

    def catch_up(self, optimizers: bool = False) -> None:
        interrupt = None
        if self._waiting:
            with Uninterrupted():
                while self._waiting:
                    self.mid_step = True
                    interrupt = self._take(self._waiting.popleft()) or interrupt
                    self.mid_step = False
        if interrupt:
            raise interrupt
        if optimizers and self._stack:
            self._stack.hand_back()

    def score(
        self,
        held_out: dict[int, list[Tensor]],
        model: ModelCopy,
        in_sample: list[Tensor],
        profile: StepProfile,
        context: StepContext,
    ) -> tuple[list[Scored], list[Scored]]:
        if self._stack and self._stack.fits(self._data.rows) and self._scores_stacked:
            # The same noise at every step keeps the curve smooth. A stacked step draws from torch
            # alone, so the other generators, which are slow to put back, only serve to read rows.
            (reseed_torch if self._data.rows.stored else reseed)(0, self._runner.device)
            batches = [held_out[fold] for fold in self.members]
            try:
                return self._stack.score(batches, model.tensors(), in_sample, profile, context)
            except Exception:  # The loop will show whether the step itself is at fault.
                self._scores_stacked = False
        return self._loop.score(held_out, model, in_sample, profile, context)

    def _plan(self, step: DealtStep) -> Program | None:
        """The one trace that is all this step needs, if there is one and it has been checked."""
        stack, check = self._stack, step.checks[0]
        if not (stack and stack.joint and stack.fits(self._data.rows) and stack.rows.stored):
            return None
        if not (step.update and check and check.passed and check.version == stack.version):
            return None
        if len(step.contexts) > 1 or step.contexts[0].loss_weight != 1:
            return None
        size = len(step.shares[0][0].ids)
        for [share] in step.shares:
            if len(share.ids) != size or share.weight != 1:
                return None
        return stack.training.programs.get((len(step.shares), size, False))

    def _take(self, waiting: _Waiting) -> KeyboardInterrupt | None:
        """Take a step stacked, or else in the loop. Returns the interrupt that it met, if any."""
        step, update = waiting.step, waiting.step.update
        if update is None or self._loop.reason:
            return self._loop.take(step)
        audit = interrupt = gradients = None
        try:
            if waiting.audited:
                audit, interrupt = despite_interrupt(partial(self._start_audit, step, update))
            gradients, later = despite_interrupt(partial(self._gradients, waiting))
            interrupt = interrupt or later
            if audit and not audit.accepts_gradients(gradients):
                raise UnstackableError("stacked, the step would not give quite the same gradients")
            assert self._stack is not None
            stepped = self._stack.step_jointly(gradients, update)
            if audit and stepped and not audit.accepts_update():
                raise UnstackableError("stacked, the optimizer would not take quite the same step")
        except Exception as error:
            if gradients and not audit:  # Some weights may have moved, and that cannot be undone.
                raise
            self._give_up(error)
            if audit:
                audit.undo()
            return self._loop.take(step) or interrupt
        if self._runner.repeats_last_update:
            for lane, member in enumerate(self.members.values()):
                member.last_gradients = gradients.of_lane(lane)
        if not stepped:
            self._step_one_by_one(step, gradients)
        self.uses_traces = not self._stack.training.obstacle
        return interrupt

    def _start_audit(self, step: DealtStep, update: Update) -> StackAudit:
        if self._stack:
            self._stack.hand_back()
        return StackAudit(self._loop, self._template, step, update)

    def _gradients(self, waiting: _Waiting) -> StackedGradients:
        step, profile, program, _ = waiting
        # A step with a program was planned on this stack, even if that is out of date.
        if self._stack is None or not (program or self._stack.fits(self._data.rows)):
            self._unstack()
            members, rows = list(self.members.values()), self._data.rows
            if reason := obstacle(members, rows, profile, step.contexts[0]):
                raise UnstackableError(reason)
            self._stack = Stack(members, self._template, rows)
        if self._stack.rows.stored:
            return self._stack.gradients(step, program)
        # Reading rows by index runs the user's augmentation.
        with self._runner.isolated(), self._stack.rows.sharing():
            reseed(step.seed, self._runner.device)
            return self._stack.gradients(step, program)

    def _step_one_by_one(self, step: DealtStep, gradients: StackedGradients) -> None:
        """Give each copy its own gradients, and let its own optimizer step."""
        for lane, member in enumerate(self.members.values()):
            member.set_gradients(gradients.of_lane(lane))
            if self._runner.edits_gradients:  # Its hooks will run, though it has run no step.
                member.model.enter(step.contexts[-1])
                self._runner.show_counters(step.contexts[-1])
        with self._runner.isolated():
            self._loop.update(step, [torch.zeros(()) if ok else None for ok in gradients.usable])

    def _give_up(self, error: Exception) -> None:
        self._unstack()
        self._loop.reason, self.uses_traces = _reason(error), False

    def _unstack(self) -> None:
        if self._stack:
            self._stack.hand_back()
        self._stack = None


def _reason(error: Exception) -> str:
    """Why stacking failed, in words that follow "because"."""
    if isinstance(error, UnstackableError):
        return str(error)
    if isinstance(error, UnsupportedSetupError):
        return error.causes[0].problem
    if is_out_of_memory(error):
        return "stacking them ran out of memory"
    said = str(error).split(". ")[0].splitlines()[0][:120] if str(error) else type(error).__name__
    what = "the step does not run under torch.vmap" if is_user_error(error) else "stacking failed"
    return f"{what} ({said})"
